//! Parses TOML or YAML into one kind of tree.

use config::{FileFormat, Format, ValueKind};
use serde_json::Value;

/// The error is the parser's own, and may quote the text.
pub fn parse(format: FileFormat, text: &str) -> Result<Value, String> {
    let table = format
        .parse(None, text)
        .map_err(|error| error.to_string())?;
    let mut tree = convert(table.into());
    if format == FileFormat::Yaml {
        apply_merge_keys(&mut tree);
    }
    Ok(tree)
}

/// One value, in TOML or JSON.
pub fn parse_value(text: &str) -> Option<Value> {
    if text.parse::<toml::Value>().is_err() {
        return serde_json::from_str(text).ok();
    }
    let mut table = parse(FileFormat::Toml, &format!("value = {text}")).ok()?;
    table.get_mut("value").map(Value::take)
}

fn convert(value: config::Value) -> Value {
    match value.kind {
        ValueKind::Nil => Value::Null,
        ValueKind::Boolean(truth) => truth.into(),
        ValueKind::I64(whole) => whole.into(),
        ValueKind::Float(float) if float.is_finite() => float.into(),
        ValueKind::Array(items) => items.into_iter().map(convert).collect(),
        ValueKind::Table(table) => {
            let entries = table.into_iter().map(|(key, value)| (key, convert(value)));
            entries.collect()
        }
        // `inf` and `nan` become text too. As null, they would pass for a key that was left out.
        other => other.to_string().into(),
    }
}

/// Gives each table the keys that it lacks from those under its `<<`, which the parser leaves as an
/// ordinary key.
fn apply_merge_keys(node: &mut Value) {
    match node {
        Value::Array(items) => items.iter_mut().for_each(apply_merge_keys),
        Value::Object(table) => {
            table.values_mut().for_each(apply_merge_keys);
            let sources = match table.get("<<") {
                Some(Value::Array(list)) if list.iter().all(Value::is_object) => list.clone(),
                Some(source @ Value::Object(_)) => vec![source.clone()],
                _ => return,
            };
            table.shift_remove("<<");
            for (key, value) in sources.iter().filter_map(Value::as_object).flatten() {
                table.entry(key).or_insert_with(|| value.clone());
            }
        }
        _ => {}
    }
}
