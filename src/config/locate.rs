//! The line of a file on which a key stands. For a missing key, the line of the nearest table
//! around it.

use toml::de::{DeTable, DeValue};

/// The line, counted from 1, that holds the byte at `offset`.
pub fn line_at(text: &str, offset: usize) -> usize {
    text.bytes()
        .take(offset)
        .filter(|&byte| byte == b'\n')
        .count()
        + 1
}

pub fn in_toml(text: &str, path: &[String]) -> Option<usize> {
    let root = DeValue::Table(DeTable::parse(text).ok()?.into_inner());
    let mut value = &root;
    let mut offset = None;
    for step in path {
        let next = match value {
            DeValue::Table(table) => table
                .iter()
                .find(|(key, _)| key.get_ref() == step)
                .map(|(key, inner)| (key.span(), inner)),
            DeValue::Array(items) => step
                .parse()
                .ok()
                .and_then(|index: usize| items.get(index))
                .map(|item| (item.span(), item)),
            _ => None,
        };
        let Some((span, inner)) = next else { break };
        value = inner.get_ref();
        offset = Some(span.start);
    }
    offset.map(|offset| line_at(text, offset))
}

/// Follows the indentation of block mappings. Inside a list or a flow mapping, it stops at the key
/// that holds it.
pub fn in_yaml(text: &str, path: &[String]) -> Option<usize> {
    let mut open: Vec<(usize, &str)> = Vec::new();
    let mut best = None;
    for (number, line) in (1..).zip(text.lines()) {
        let Some((key, _)) = line
            .split_once(':')
            .filter(|_| !line.trim_start().starts_with('#'))
        else {
            continue;
        };
        let indent = key.len() - key.trim_start().len();
        open.retain(|&(outer, _)| outer < indent);
        open.push((indent, key.trim().trim_matches(['"', '\''])));
        if open.len() <= path.len() && open.iter().zip(path).all(|((_, key), step)| key == step) {
            best = best.max(Some((open.len(), number)));
        }
    }
    best.map(|(_, number)| number)
}
