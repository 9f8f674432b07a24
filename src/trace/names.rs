//! What columns and JSON keys are called, and how one is found by its name.

use super::lines::excerpt;
use crate::units;

// Names as `plain_name` gives them, the most telling first.
pub const STARTS: &str = "start starttime startutc starttimestamp started startedat \
    requestcreationtime edgestarttimestamp arrival arrivaltime arrived requeststart received \
    receivedat begin";
pub const TIMES: &str = "timestamp msec ts datetime timeiso8601 timelocal eventtime time date \
    timegenerated timegeneratedutc createdat epoch unixtime t";
pub const ENDS: &str = "end endtime endtimestamp edgeendtimestamp finished finishedat completedat";
pub const SERVICES: &str = "service servicetime originduration originresponseduration \
    originresponsetime serverresponselatency upstreamresponsetime upstreamtime \
    targetprocessingtime backendprocessingtime duration requesttime responsetime requestduration \
    latency requestlatency elapsed elapsedtime timetaken took executiontime processingtime rt";
pub const TO_HEADERS: &str = "upstreamheadertime upstreamservicetime \
    xenvoyupstreamservicetime timetofirstbyte targetprocessingtime";
pub const CLIENTS: &str = "client clientip cip remoteip remoteaddr remoteaddress clienthost \
    clientaddr clientaddress downstreamremoteaddress sourceip ip";
pub const FORWARDED: &str = "xforwardedfor httpxforwardedfor csxforwardedfor xforwardfor xff";
pub const METHODS: &str = "method requestmethod httpmethod csmethod clientrequestmethod verb";
pub const HOSTS: &str = "originalhost xhostheader host requesthost authority httphost cshost \
    clientrequesthost vhost";
pub const TARGETS: &str = "originalrequesturiwithargs path requesturi uri requestpath csuristem \
    csuri clientrequesturi clientrequestpath xenvoyoriginpath requesturl url request";
pub const STATUSES: &str = "status statuscode responsecode responsestatus scstatus httpstatus \
    httpstatuscode downstreamstatus edgeresponsestatus elbstatuscode";
pub const CACHE_RESULTS: &str = "xedgeresulttype cachecachestatus cachestatus \
    upstreamcachestatus cachehit";

const MAX_LISTED_NAMES: usize = 40;

const UNITS: [(&str, &str); 4] = [
    ("s", "s sec secs second seconds"),
    ("ms", "ms msec msecs millis millisecond milliseconds"),
    ("us", "us µs μs usec micros microsecond microseconds"),
    ("ns", "ns nsec nanos nanosecond nanoseconds"),
];

/// A name in lower case without its punctuation, and the unit that it ends with: `Duration (ms)`
/// and `durationMs` alike.
pub fn plain_name(name: &str) -> (String, Option<f64>) {
    let mut spaced = String::new();
    for (before, letter) in std::iter::once(' ').chain(name.chars()).zip(name.chars()) {
        spaced.extend(
            (before.is_lowercase() && letter.is_uppercase())
                .then_some(' ')
                .into_iter()
                .chain(letter.to_lowercase()),
        );
    }
    let mut words: Vec<&str> = spaced
        .split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .collect();
    let unit = UNITS.iter().find(|(_, spellings)| {
        words.len() > 1
            && spellings
                .split(' ')
                .any(|spelling| words.last() == Some(&spelling))
    });
    words.pop_if(|_| unit.is_some());
    words.pop_if(|word| unit.is_some() && *word == "in");
    (
        words.concat(),
        unit.and_then(|(unit, _)| units::time_unit(unit)),
    )
}

/// A nested key, such as `request.method`, also goes by its last part.
pub fn find(names: &[String], wanted: &str) -> Option<usize> {
    let by = |part: fn(&str) -> &str| {
        let plain: Vec<String> = names.iter().map(|name| plain_name(part(name)).0).collect();
        wanted
            .split_whitespace()
            .find_map(|wanted| plain.iter().position(|name| name == wanted))
    };
    by(|name| name).or_else(|| by(|name| name.rsplit('.').next().unwrap_or(name)))
}

/// The column of a request's header: by its own name, or as nginx, IIS or Traefik name it.
pub fn find_header(names: &[String], header: &str) -> Option<usize> {
    let name = plain_name(header).0;
    find(names, &format!("{name} http{name} cs{name} request{name}"))
}

/// The column that a flag names, exactly, by its position, or loosely.
pub fn find_given(names: &[String], column: &str) -> Option<usize> {
    let exact = names
        .iter()
        .position(|name| name.trim().eq_ignore_ascii_case(column));
    let by_position = || {
        column
            .parse::<usize>()
            .ok()
            .filter(|position| (1..=names.len()).contains(position))
            .map(|position| position - 1)
    };
    exact
        .or_else(by_position)
        .or_else(|| find(names, &plain_name(column).0))
}

/// The columns' names, for a message.
pub fn listed(names: &[String]) -> String {
    let shown = names.iter().take(MAX_LISTED_NAMES);
    shown
        .map(|name| excerpt(name))
        .collect::<Vec<_>>()
        .join(", ")
}
