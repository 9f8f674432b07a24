//! One JSON object a line: our own access log, Caddy's, Traefik's, Envoy's, or any with a time in it.

use std::borrow::Cow;

use serde_json::{Map, Value};

use super::columns::{Columns, Hints};
use super::{Line, Options};

const MOST_KEYS: usize = 500;

pub struct Format {
    pub columns: Columns,
    name: &'static str,
    /// Only a line with this key is a request.
    required: Option<&'static str>,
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
            _ if keys.len() < MOST_KEYS && !keys.contains(&key) => keys.push(key),
            _ => {}
        }
    }
}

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
            .take(500)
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
        let has = |wanted: &[&str]| {
            wanted
                .iter()
                .all(|wanted| keys.iter().any(|key| key == wanted))
        };
        // Each with its key that marks a request, the unit of its durations, and whether it stamps the end.
        let (name, required, unit, ends) = match () {
            () if has(&["start", "outcome", "service_seconds"]) => ("Spillway", None, None, false),
            () if has(&["ts", "request.uri"]) => ("Caddy", Some("duration"), Some(1.0), true),
            () if has(&["StartUTC"]) || has(&["RequestMethod", "Duration"]) => {
                ("Traefik", Some("Duration"), Some(1e-9), false)
            }
            () if has(&["start_time", "duration", "response_flags"])
                || has(&["start_time", "duration", "response_code"]) =>
            {
                ("Envoy", None, Some(1e-3), false)
            }
            // These are nginx's names, and it writes a line when its request ends.
            () => (
                "JSON lines",
                None,
                None,
                ["request_time", "response_time", "upstream_response_time"]
                    .iter()
                    .any(|key| has(&[key])),
            ),
        };
        let requests = objects
            .iter()
            .filter(|object| required.is_none_or(|key| object.contains_key(key)));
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
                unit,
            },
        )?;
        columns.ends |= ends && !columns.time_is_a_start();
        Ok(Self {
            columns,
            name,
            required,
        })
    }

    pub fn name(&self) -> &'static str {
        self.name
    }

    /// Gives `take` the request, or `None` if the line is not one.
    pub fn parse(&self, text: &str, take: impl FnOnce(Option<Line>)) {
        let Some(object) =
            object(text).filter(|object| self.required.is_none_or(|key| object.contains_key(key)))
        else {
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
