//! Text as people save it: with or without a byte-order mark, in UTF-8, UTF-16 or a code page.

use std::io::{self, BufRead, Read};
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;

/// The Jaro-Winkler similarity above which a word passes for a misspelling of another.
const MIN_SIMILARITY: f64 = 0.8;

/// Strips a byte-order mark and turns UTF-16 into UTF-8. Anything else passes as it is.
pub fn decoded<'a>(mut source: impl BufRead + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let mut head = Vec::new();
    source.by_ref().take(4).read_to_end(&mut head)?;
    // UTF-16 with no mark shows itself by the zero half of each ASCII character.
    let (mark, skip): (&[u8], usize) = match head[..] {
        [0xFF, 0xFE, 0, 0] | [0, 0, 0xFE, 0xFF] => {
            return Err(io::Error::other("it is in UTF-32; save it as UTF-8"));
        }
        [0xEF, 0xBB, 0xBF, ..] => (&[], 3),
        [0xFF, 0xFE, ..] => (&[0xFF, 0xFE], 2),
        [0xFE, 0xFF, ..] => (&[0xFE, 0xFF], 2),
        [1..=255, 0, 1..=255, 0] => (&[0xFF, 0xFE], 0),
        [0, 1..=255, 0, 1..=255] => (&[0xFE, 0xFF], 0),
        _ => (&[], 0),
    };
    let whole = io::Cursor::new([mark, &head[skip..]].concat()).chain(source);
    Ok(if mark.is_empty() {
        Box::new(whole)
    } else {
        Box::new(DecodeReaderBytesBuilder::new().strip_bom(true).build(whole))
    })
}

/// A whole file of at most `limit` bytes, with `\n` for every kind of line end. Bytes that are not
/// UTF-8, as in a comment saved in a code page, become U+FFFD.
pub fn read(path: &Path, limit: u64) -> Result<String, String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| {
            decoded(io::BufReader::new(file))?
                .take(limit + 1)
                .read_to_end(&mut bytes)
        })
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    if bytes.len() as u64 > limit {
        return Err(format!(
            "{} is larger than the limit of {}",
            path.display(),
            crate::units::exact_size(limit)
        ));
    }
    Ok(String::from_utf8_lossy(&bytes)
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

/// "did you mean", for the nearest of `known` if one is near.
pub fn suggestion<'a>(given: &str, known: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let scored = known.into_iter().map(|name| {
        (
            strsim::jaro_winkler(&given.to_lowercase(), &name.to_lowercase()),
            name,
        )
    });
    let (score, nearest) = scored.max_by(|a, b| a.0.total_cmp(&b.0))?;
    (score > MIN_SIMILARITY).then(|| format!("did you mean `{nearest}`?"))
}
