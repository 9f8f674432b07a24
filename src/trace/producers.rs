//! The programs and services that write logs with named fields, and their conventions. Each is
//! known by its names, whether they come as JSON, as a table or in a W3C log.

use super::names::find;

#[derive(Clone, Copy)]
pub struct Producer {
    pub name: &'static str,
    /// The seconds that a duration of 1 stands for, where its name gives no unit.
    pub unit: Option<f64>,
    pub stamps_end: bool,
    /// The names of its time, where the usual search could find another.
    pub times: &'static str,
    /// The names of a duration that spans the whole request.
    pub totals: &'static str,
    /// Only a line with one of these is a request.
    pub required: &'static str,
    /// Keys that few lines have, and that a sample may therefore lack.
    pub rare_keys: &'static [&'static str],
}

pub const fn unknown(name: &'static str) -> Producer {
    Producer {
        name,
        unit: None,
        stamps_end: false,
        times: "",
        totals: "requesttime",
        required: "",
        rare_keys: &[],
    }
}

pub const SPILLWAY: Producer = Producer {
    rare_keys: &["key", "weight", "priority"],
    ..unknown("Spillway")
};
pub const CADDY: Producer = Producer {
    unit: Some(1.0),
    stamps_end: true,
    times: "ts",
    required: "duration",
    rare_keys: &[
        "logger",
        "resp_headers.Upgrade",
        "request.headers.X-Forwarded-For",
    ],
    ..unknown("Caddy")
};
pub const TRAEFIK: Producer = Producer {
    unit: Some(1e-9),
    stamps_end: true,
    totals: "duration",
    required: "duration",
    ..unknown("Traefik")
};
pub const ENVOY: Producer = Producer {
    unit: Some(1e-3),
    ..unknown("Envoy")
};
pub const W3C: Producer = Producer {
    unit: Some(1.0),
    stamps_end: true,
    totals: "timetaken",
    ..unknown("W3C")
};
pub const IIS: Producer = Producer {
    name: "IIS",
    unit: Some(1e-3),
    ..W3C
};
const CLOUDFRONT: Producer = Producer {
    name: "AWS CloudFront",
    ..W3C
};
const GOOGLE: Producer = Producer {
    unit: Some(1.0),
    times: "timestamp",
    required: "httprequestrequesturl",
    ..unknown("Google Cloud")
};
const FRONT_DOOR: Producer = Producer {
    name: "Azure Front Door",
    required: "timetaken",
    ..W3C
};
const APPLICATION_GATEWAY: Producer = Producer {
    name: "Azure Application Gateway",
    ..FRONT_DOOR
};
const CLOUDFLARE: Producer = Producer {
    // For `OriginResponseTime`. Its other durations name their unit.
    unit: Some(1e-9),
    ..unknown("Cloudflare")
};

impl Producer {
    pub fn recognise(names: &[String], rows: &[Vec<String>]) -> Option<Self> {
        let has = |wanted: &str| names.iter().any(|name| name == wanted);
        let has_any = |wanted: &str| find(names, wanted).is_some();
        Some(
            if has("start") && has("outcome") && has("service_seconds") {
                SPILLWAY
            } else if has("ts") && has("request.uri") {
                CADDY
            } else if has("StartUTC") || (has("RequestMethod") && has("Duration")) {
                TRAEFIK
            } else if has("start_time")
                && has("duration")
                && (has("response_flags") || has("response_code"))
            {
                ENVOY
            } else if has_any("xedgelocation xedgeresulttype xedgerequestid xhostheader") {
                CLOUDFRONT
            } else if has_any("scwin32status scsubstatus ssitename") {
                IIS
            } else if has_any("httprequestrequesturl") {
                GOOGLE
            } else if has_any("edgestarttimestamp edgeendtimestamp") {
                CLOUDFLARE
            } else if has_any("trackingreference") && has_any("timetaken") {
                FRONT_DOOR
            } else if has_any("httpstatus") && has_any("timetaken") && has_any("requesturi") {
                // Version 1 writes whole milliseconds, and version 2 seconds with a fraction.
                let taken = find(names, "timetaken")?;
                let in_seconds = rows
                    .iter()
                    .filter_map(|row| row.get(taken))
                    .any(|cell| cell.parse().is_ok_and(|time: f64| time.fract() != 0.0));
                Self {
                    unit: Some(if in_seconds { 1.0 } else { 1e-3 }),
                    ..APPLICATION_GATEWAY
                }
            } else {
                return None;
            },
        )
    }

    pub fn is(&self, other: &Self) -> bool {
        self.name == other.name
    }
}
