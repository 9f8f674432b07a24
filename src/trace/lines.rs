//! LineReader of bounded length, from a stream that may be compressed and may end its lines in any
//! way.

use std::io::{self, BufRead, BufReader, Read};

/// A longer line is cut to this length.
pub const MAX_LINE_BYTES: usize = 256 << 10;
/// How much of a file's start is read to tell its format.
const SAMPLE_BYTES: u64 = 256 << 10;
const MAX_EXCERPT_CHARS: usize = 100;

pub struct LineReader<'a> {
    source: Box<dyn Read + 'a>,
    /// What the sample has already read.
    ahead: Vec<u8>,
}

/// An empty row of a spreadsheet is only its separators.
pub fn is_blank(line: &str) -> bool {
    line.chars()
        .all(|c| c.is_whitespace() || ",;|\"\u{1a}\0".contains(c))
}

/// The start of a line, to quote in a message.
pub fn excerpt(line: &str) -> String {
    let short: String = line.chars().take(MAX_EXCERPT_CHARS).collect();
    if short.len() < line.len() {
        short + "…"
    } else {
        short
    }
}

impl<'a> LineReader<'a> {
    /// Tells gzip, and what cannot be read, by the first bytes.
    pub fn new(mut source: impl BufRead + 'a) -> io::Result<Self> {
        let mut magic = Vec::new();
        source.by_ref().take(4).read_to_end(&mut magic)?;
        let whole = io::Cursor::new(magic.clone()).chain(source);
        let source = match magic[..] {
            [0x1f, 0x8b, ..] => {
                crate::text::decoded(BufReader::new(flate2::bufread::MultiGzDecoder::new(whole)))?
            }
            [b'P', b'K', 3, 4] | [0xd0, 0xcf, 0x11, 0xe0] => {
                return Err(io::Error::other(
                    "it is an archive or a workbook; unpack it, or save it as CSV",
                ));
            }
            [0x28, 0xb5, 0x2f, 0xfd] | [0xfd, b'7', b'z', b'X'] | [b'B', b'Z', b'h', _] => {
                return Err(io::Error::other(
                    "only gzip is unpacked here; unpack it into a pipe, and give - as the file",
                ));
            }
            _ => crate::text::decoded(whole)?,
        };
        Ok(Self {
            source,
            ahead: Vec::new(),
        })
    }

    /// The first lines, which [`LineReader::each`] will give again.
    pub fn sample(&mut self) -> io::Result<String> {
        self.source
            .by_ref()
            .take(SAMPLE_BYTES)
            .read_to_end(&mut self.ahead)?;
        let whole = memchr::memrchr2(b'\n', b'\r', &self.ahead)
            .filter(|_| self.ahead.len() as u64 == SAMPLE_BYTES);
        Ok(
            String::from_utf8_lossy(&self.ahead[..whole.unwrap_or(self.ahead.len())])
                .replace('\r', "\n"),
        )
    }

    /// Gives each line that is not empty, with its number.
    pub fn each(self, mut take: impl FnMut(u64, &str)) -> io::Result<()> {
        let mut source = BufReader::with_capacity(
            MAX_LINE_BYTES,
            io::Cursor::new(self.ahead).chain(self.source),
        );
        let mut partial = Vec::new();
        let mut number = 1;
        let mut after_return = false;
        let mut give = |number, bytes: &[u8]| match std::str::from_utf8(bytes) {
            Ok("") => {}
            Ok(line) => take(number, line),
            Err(_) => take(number, &String::from_utf8_lossy(bytes)),
        };
        loop {
            let chunk = source.fill_buf()?;
            let mut start = 0;
            if chunk.is_empty() {
                give(number, &partial);
                return Ok(());
            }
            let keep = |partial: &mut Vec<u8>, piece: &[u8]| {
                partial.extend_from_slice(&piece[..piece.len().min(MAX_LINE_BYTES - partial.len())])
            };
            for end in memchr::memchr2_iter(b'\n', b'\r', chunk) {
                let ends_a_pair =
                    after_return && chunk[end] == b'\n' && start == end && partial.is_empty();
                if partial.is_empty() {
                    give(number, &chunk[start..end]);
                } else {
                    keep(&mut partial, &chunk[start..end]);
                    give(number, &std::mem::take(&mut partial));
                }
                number += u64::from(!ends_a_pair);
                after_return = chunk[end] == b'\r';
                start = end + 1;
            }
            keep(&mut partial, &chunk[start..]);
            let length = chunk.len();
            source.consume(length);
        }
    }
}
