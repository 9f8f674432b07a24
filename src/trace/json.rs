//! One JSON object a line: our own access log, Caddy's, Traefik's, Envoy's, or any with a time in
//! it.

use std::borrow::Cow;

use serde_json::{Map, Value};

use super::columns::{Columns, Hints};
use super::{Line, Options};

const MAX_KEYS: usize = 500;
/// How many lines are looked at to find the keys.
const MAX_SAMPLED_OBJECTS: usize = 500;

pub struct Format {
    pub columns: Columns,
    producer: Producer,
}

/// The program that wrote a log, and its conventions.
struct Producer {
    name: &'static str,
    /// Only a line with this key is a request.
    required: Option<&'static str>,
    /// The seconds that a duration of 1 stands for.
    unit: Option<f64>,
    stamps_end: bool,
}

impl Producer {
    fn recognise(keys: &[String]) -> Self {
        let has = |wanted: &str| keys.iter().any(|key| key == wanted);
        let plain = Self {
            name: "JSON lines",
            required: None,
            unit: None,
            stamps_end: false,
        };
        if has("start") && has("outcome") && has("service_seconds") {
            Self {
                name: "Spillway",
                ..plain
            }
        } else if has("ts") && has("request.uri") {
            Self {
                name: "Caddy",
                required: Some("duration"),
                unit: Some(1.0),
                stamps_end: true,
            }
        } else if has("StartUTC") || (has("RequestMethod") && has("Duration")) {
            Self {
                name: "Traefik",
                required: Some("Duration"),
                unit: Some(1e-9),
                ..plain
            }
        } else if has("start_time")
            && has("duration")
            && (has("response_flags") || has("response_code"))
        {
            Self {
                name: "Envoy",
                unit: Some(1e-3),
                ..plain
            }
        } else {
            // These are nginx's names, and it writes a line when its request ends.
            let stamps_end =
                has("request_time") || has("response_time") || has("upstream_response_time");
            Self {
                stamps_end,
                ..plain
            }
        }
    }

    fn is_request(&self, object: &Map<String, Value>) -> bool {
        self.required.is_none_or(|key| object.contains_key(key))
    }
}

fn object(text: &str) -> Option<Map<String, Value>> {
    serde_json::from_str(text.trim().trim_end_matches(',')).ok()
}

/// Adds the keys that hold a plain value, with a dot before each nested one.
fn add_keys(object: &Map<String, Value>, prefix: &str, keys: &mut Vec<String>) {
    for (key, value) in object {
        let key = format!("{prefix}{key}");
        match value {
            Value::Object(inner) => add_keys(inner, &format!("{key}."), keys),
            _ if keys.len() < MAX_KEYS && !keys.contains(&key) => keys.push(key),
            _ => {}
        }
    }
}

/// The text of a key, which may be nested with dots. Empty if there is none.
fn cell<'a>(object: &'a Map<String, Value>, key: &str) -> Cow<'a, str> {
    let nested = || {
        key.match_indices('.')
            .find_map(|(dot, _)| Some(cell(object.get(&key[..dot])?.as_object()?, &key[dot + 1..])))
    };
    match object.get(key) {
        Some(Value::String(text)) => text.into(),
        Some(Value::Number(number)) => number.to_string().into(),
        _ => nested().unwrap_or_default(),
    }
}

impl Format {
    pub fn detect(sample: &[&str], options: &Options) -> Result<Self, String> {
        let objects: Vec<_> = sample
            .iter()
            .filter_map(|line| object(line))
            .take(MAX_SAMPLED_OBJECTS)
            .collect();
        if objects.is_empty() {
            return Err(
                "no line is a whole JSON object; write one object on each line, as `jq -c` does"
                    .into(),
            );
        }
        let mut keys = Vec::new();
        objects
            .iter()
            .for_each(|object| add_keys(object, "", &mut keys));
        let producer = Producer::recognise(&keys);
        let requests = objects.iter().filter(|object| producer.is_request(object));
        let rows: Vec<Vec<String>> = requests
            .map(|object| {
                keys.iter()
                    .map(|key| cell(object, key).into_owned())
                    .collect()
            })
            .collect();
        let mut columns = Columns::new(
            keys,
            &rows,
            options,
            &Hints {
                commas_likely: false,
                unit: producer.unit,
            },
        )?;
        columns.stamps_end |= producer.stamps_end && !columns.time_is_a_start();
        Ok(Self { columns, producer })
    }

    pub fn name(&self) -> &'static str {
        self.producer.name
    }

    /// Gives `take` the request, or `None` if the line is not one.
    pub fn parse(&self, text: &str, take: impl FnOnce(Option<Line>)) {
        let Some(object) = object(text).filter(|object| self.producer.is_request(object)) else {
            return take(None);
        };
        let cells: Vec<_> = self
            .columns
            .used()
            .map(|index| (index, cell(&object, &self.columns.names[index])))
            .collect();
        take(self.columns.read(|wanted| {
            cells
                .iter()
                .find(|(index, _)| *index == wanted)
                .map_or("", |(_, cell)| cell)
        }));
    }
}
