//! Reads lines by a [`LogFormat`].

use super::fields::{escapes, is_absent, is_status, list_goes_on, sum_of_tries};
use super::lines::excerpt;
use super::log_format::{LogFormat, Role, Variable};
use super::{Line, Options, Stamp};

/// A value may hold the text that follows it, so each place where it could end is tried. This
/// bounds the tries for one line.
const MAX_TRIES: usize = 2000;

/// Stock formats that share no shape with the combined one.
const STOCK: [(&str, &str); 3] = [
    (
        "Nginx Proxy Manager",
        "[$time_local] $upstream_cache_status $upstream_status $status - $request_method $scheme \
         $host \"$request_uri\" [Client $remote_addr] $rest",
    ),
    (
        "Nginx Proxy Manager",
        "[$time_local] $status - $request_method $scheme $host \"$request_uri\" [Client \
         $remote_addr] $rest",
    ),
    (
        "Apache's ssl_request_log",
        "%t %h %{SSL_PROTOCOL}x %{SSL_CIPHER}x \"%r\" %b",
    ),
];

/// The roles that are reported, and what to call them.
const REPORTED: [(Role, &str); 9] = [
    (Role::Time, "time"),
    (Role::Client, "client"),
    (Role::Forwarded, "forwarded addresses"),
    (Role::RequestLine, "request line"),
    (Role::Method, "method"),
    (Role::Host, "host"),
    (Role::Target, "path"),
    (Role::Total, "duration"),
    (Role::Service, "service time"),
];

pub struct Template {
    pub name: &'static str,
    format: LogFormat,
    /// For each role, by its number, the variable that is read.
    read: [Option<usize>; Role::Other as usize],
    duration_unit: Option<f64>,
}

impl Variable {
    fn stamp(&self, value: &str) -> Option<Stamp> {
        match self.unit {
            Some(unit) => Stamp::counted(value, unit),
            None => Stamp::parse(value),
        }
    }

    /// Whether `value` could be this variable's, with `rest` after it.
    fn accepts(&self, value: &str, rest: &str) -> bool {
        if list_goes_on(value, rest) || (rest.starts_with('"') && escapes(value.as_bytes())) {
            return false;
        }
        match self.role {
            Role::Time => value.matches(' ').count() == self.spaces && self.stamp(value).is_some(),
            Role::Total | Role::Service | Role::ToHeaders => {
                sum_of_tries(value).is_some() || value.chars().all(|c| "-,: ".contains(c))
            }
            Role::Status => is_status(value),
            // With no quotes around it, only its three words show where it ends.
            Role::RequestLine if rest.starts_with(' ') => {
                is_absent(value) || value.contains(" HTTP/")
            }
            Role::Method | Role::Host => !value.contains(' '),
            _ => true,
        }
    }
}

/// The search for each variable's value in one line.
#[derive(Default)]
struct Search<'a> {
    values: Vec<&'a str>,
    tries: usize,
    /// The most variables that were ever matched.
    furthest: usize,
}

impl<'a> Search<'a> {
    /// Whether `text` is `variables` and no more.
    fn matches(&mut self, variables: &[Variable], text: &'a str) -> bool {
        let Some((variable, later)) = variables.split_first() else {
            return text.is_empty();
        };
        self.furthest = self.furthest.max(self.values.len());
        let follower = &variable.followed_by[..];
        // A variable with nothing after it is the last, or comes before a path.
        let mark = follower.bytes().next().unwrap_or(b'/');
        let ends = memchr::memchr_iter(mark, text.as_bytes())
            .filter(|_| !follower.is_empty() || !later.is_empty())
            .chain([text.len()]);
        for end in ends {
            self.tries += 1;
            if self.tries > MAX_TRIES {
                return false;
            }
            let (value, rest) = text.split_at(end);
            // An empty value at the line's end may have lost the space before it.
            let after = rest
                .strip_prefix(follower)
                .or((rest == follower.trim_end()).then_some(""));
            if let Some(after) = after
                && variable.accepts(value, rest)
            {
                self.values.push(value);
                if self.matches(later, after) {
                    return true;
                }
                self.values.pop();
            }
        }
        false
    }
}

impl Template {
    fn new(name: &'static str, format: LogFormat, options: &Options) -> Self {
        let mut read = [None; Role::Other as usize];
        for variable in format
            .variables
            .iter()
            .filter(|variable| variable.role != Role::Other)
        {
            read[variable.role as usize] = format.best(variable.role);
        }
        Self {
            name,
            format,
            read,
            duration_unit: options.duration_unit,
        }
    }

    /// The user's own format. Fails, saying where, if it fits no line of the sample.
    pub fn given(format: &LogFormat, sample: &[&str], options: &Options) -> Result<Self, String> {
        let template = Self::new("--format", format.clone(), options);
        if template.fits(sample) {
            return Ok(template);
        }
        let (_, search) = template.search(sample[0]);
        Err(format!(
            "no line fits --format. The first stops fitting at {}: {:?}",
            format.variables[search.furthest].name,
            excerpt(sample[0])
        ))
    }

    /// The stock format that the sample is in, if any.
    pub fn stock(sample: &[&str], options: &Options) -> Option<Self> {
        STOCK
            .iter()
            .filter_map(|(name, format)| Some(Self::new(name, format.parse().ok()?, options)))
            .find(|template| template.fits(sample))
    }

    fn fits(&self, sample: &[&str]) -> bool {
        sample.iter().any(|text| self.search(text).0)
    }

    fn search<'a>(&self, text: &'a str) -> (bool, Search<'a>) {
        let mut search = Search {
            values: Vec::with_capacity(self.format.variables.len()),
            ..Search::default()
        };
        let text = text.trim_matches(' ').strip_prefix(&self.format.opening);
        let found = text.is_some_and(|text| search.matches(&self.format.variables, text));
        (found, search)
    }

    fn variable(&self, role: Role) -> Option<&Variable> {
        Some(&self.format.variables[self.read[role as usize]?])
    }

    /// Which variable is taken for what.
    pub fn fields(&self) -> String {
        let taken = REPORTED
            .iter()
            .filter_map(|(role, what)| Some(format!("{what} from {}", self.variable(*role)?.name)));
        taken.collect::<Vec<_>>().join("; ")
    }

    pub fn parse<'a>(&self, text: &'a str) -> Option<Line<'a>> {
        let (true, search) = self.search(text) else {
            return None;
        };
        let value = |role: Role| self.read[role as usize].map_or("", |index| search.values[index]);
        let seconds = |role: Role| {
            let unit = self.duration_unit.or(self.variable(role)?.unit)?;
            Some(sum_of_tries(value(role))? * unit)
        };
        let time = self.variable(Role::Time)?;
        // `$uri` and `%U` may have been rewritten, so the request line is better.
        let request = match value(Role::RequestLine) {
            "" => Line {
                method: value(Role::Method),
                target: value(Role::Target),
                ..Line::default()
            },
            request => Line::from_request_line(request),
        };
        let line = Line {
            stamp: time.stamp(value(Role::Time))?,
            stamps_end: time.stamps_end,
            total: seconds(Role::Total),
            service: seconds(Role::Service).or(seconds(Role::Total)),
            to_headers: seconds(Role::ToHeaders),
            status: value(Role::Status),
            client: value(Role::Client),
            forwarded: value(Role::Forwarded),
            host: value(Role::Host),
            ..request
        };
        let logs_a_path = self
            .variable(Role::RequestLine)
            .or(self.variable(Role::Target))
            .is_some();
        Some(if logs_a_path {
            line.idle_if_unread()
        } else {
            line
        })
    }
}
