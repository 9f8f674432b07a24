//! JSON objects, one a line or in an array: our own access log, a proxy's, a cloud's, or any with a
//! time in it.

use std::borrow::Cow;
use std::io;

use serde_json::{Map, Value};

use super::Options;
use super::builder::TraceBuilder;
use super::columns::Columns;
use super::json_array::{self, Splitter};
use super::lines::{LineReader, MAX_LINE_BYTES};
use super::names::find;
use super::producers::{self, Producer};

const MAX_KEYS: usize = 500;
/// How many lines are looked at to find the keys.
const MAX_SAMPLED_OBJECTS: usize = 500;
/// Caddy's errors and debug lines repeat a request, under other loggers than this.
const CADDY_ACCESS_LOGGER: &str = "http.log.access";

type Object = Map<String, Value>;

pub struct Format {
    pub columns: Columns,
    filter: Filter,
    in_array: bool,
}

/// Tells a log's requests from its other lines.
struct Filter {
    required: Option<String>,
    is_caddy: bool,
}

impl Filter {
    fn is_request(&self, object: &Object) -> bool {
        let is_access_line = || {
            let logger = cell(object, "logger");
            logger.is_empty() || logger.starts_with(CADDY_ACCESS_LOGGER)
        };
        // Front Door logs a request again when its edge passes it to an origin shield.
        let is_repeat = cell(object, "properties.isReceivedFromClient") == "false";
        self.required
            .as_ref()
            .is_none_or(|key| !cell(object, key).is_empty())
            && (!self.is_caddy || is_access_line())
            && !is_repeat
    }
}

/// Without what a container runtime, `docker compose logs` or `kubectl logs --prefix` puts first.
fn without_prefix(text: &str) -> &str {
    let (prefix, object) = text.split_at(text.find('{').unwrap_or(0));
    let is_prefix = !prefix.contains('"')
        && ["stdout F ", "stderr F ", "  | ", "] "]
            .iter()
            .any(|end| prefix.ends_with(end));
    if is_prefix { object } else { text }.trim()
}

/// Whether a line is meant to be an object.
pub fn is_object(text: &str) -> bool {
    without_prefix(text).starts_with('{') || console_line(text).is_some()
}

pub fn object(text: &str) -> Option<Object> {
    serde_json::from_str(without_prefix(text).trim_end_matches(','))
        .ok()
        .or_else(|| console_line(text))
}

/// Caddy's console format: the time, level, logger and message between tabs, then an object.
fn console_line(text: &str) -> Option<Object> {
    let mut parts = text.splitn(5, '\t');
    let time = parts.next()?;
    let logger = parts.nth(1).filter(|logger| logger.starts_with("http."))?;
    let mut object: Object = serde_json::from_str(parts.nth(1)?).ok()?;
    object.insert("ts".into(), time.into());
    object.insert("logger".into(), logger.into());
    Some(object)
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
        Some(Value::Bool(flag)) => flag.to_string().into(),
        // Caddy writes each header as a list.
        Some(Value::Array(values)) => values
            .last()
            .and_then(Value::as_str)
            .unwrap_or_default()
            .into(),
        _ => nested().unwrap_or_default(),
    }
}

fn rows(objects: &[Object], keys: &[String]) -> Vec<Vec<String>> {
    let row = |object| {
        keys.iter()
            .map(|key| cell(object, key).into_owned())
            .collect()
    };
    objects.iter().map(row).collect()
}

/// A producer that is not known may still use nginx's names, and nginx stamps a request's end.
fn unknown_producer(keys: &[String]) -> Producer {
    let nginx_names = ["request_time", "response_time", "upstream_response_time"];
    Producer {
        stamps_end: keys.iter().any(|key| nginx_names.contains(&&key[..])),
        ..producers::unknown("JSON lines")
    }
}

impl Format {
    pub fn detect(sample: &[&str], options: &Options) -> Result<Self, String> {
        let in_array = json_array::opens(sample);
        let mut objects = Vec::new();
        let mut splitter = Splitter::default();
        for text in sample {
            if objects.len() >= MAX_SAMPLED_OBJECTS {
                break;
            } else if in_array {
                splitter.feed(0, text, |_, text| objects.extend(object(text)));
            } else {
                objects.extend(object(text));
            }
        }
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
        let producer = Producer::recognise(&keys, &rows(&objects, &keys))
            .unwrap_or_else(|| unknown_producer(&keys));
        let filter = Filter {
            required: find(&keys, producer.required).map(|index| keys[index].clone()),
            is_caddy: producer.is(&producers::CADDY),
        };
        // Other kinds of line may have keys that would be taken for a request's.
        objects.retain(|object| filter.is_request(object));
        if objects.is_empty() {
            return Err(format!(
                "it is a log of {}, but no line at its start is from the access log",
                producer.name
            ));
        }
        let mut keys: Vec<String> = producer
            .rare_keys
            .iter()
            .map(|&key| key.to_owned())
            .collect();
        objects
            .iter()
            .for_each(|object| add_keys(object, "", &mut keys));
        let rows = rows(&objects, &keys);
        let columns = Columns::new(keys, &rows, options, producer, false)?;
        Ok(Self {
            columns,
            filter,
            in_array,
        })
    }

    pub fn read(&self, lines: LineReader, builder: &mut TraceBuilder) -> io::Result<()> {
        let mut add = |number, text: &str| self.add(number, text, builder);
        if !self.in_array {
            return lines.each(add);
        }
        let mut splitter = Splitter::default();
        let mut cut = false;
        lines.each(|number, text| {
            cut |= text.len() >= MAX_LINE_BYTES;
            splitter.feed(number, text, &mut add);
        })?;
        splitter.finish(add);
        if cut {
            return Err(io::Error::other(
                "its array is on a line of over 256 KiB; write one object on each line, as \
                 `jq -c '.[]'` does",
            ));
        }
        Ok(())
    }

    fn add(&self, number: u64, text: &str, builder: &mut TraceBuilder) {
        let Some(object) = object(text).filter(|object| self.filter.is_request(object)) else {
            return builder.add(number, text, None);
        };
        let cells: Vec<_> = self
            .columns
            .used()
            .map(|index| (index, cell(&object, &self.columns.names[index])))
            .collect();
        let line = self.columns.read(|wanted| {
            cells
                .iter()
                .find(|(index, _)| *index == wanted)
                .map_or("", |(_, cell)| cell)
        });
        builder.add(number, text, line);
    }
}
