//! The fields of a line of text, and the numbers in them.

/// Fields between spaces, where a quoted or bracketed one may hold spaces. Each keeps its quotes.
#[derive(Clone)]
pub struct Fields<'a>(pub &'a str);

impl<'a> Iterator for Fields<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let text = self.0.trim_ascii_start();
        let bytes = text.as_bytes();
        let closing = match bytes.first()? {
            b'"' => memchr::memchr_iter(b'"', bytes).skip(1).find(|&at| {
                bytes.get(at + 1).is_none_or(u8::is_ascii_whitespace) && !escapes(&bytes[..at])
            }),
            b'[' => memchr::memchr(b']', bytes),
            _ => None,
        };
        let from = closing.unwrap_or(0);
        let end = bytes[from..]
            .iter()
            .position(u8::is_ascii_whitespace)
            .map_or(bytes.len(), |length| from + length);
        self.0 = &text[end..];
        Some(&text[..end])
    }
}

impl<'a> Fields<'a> {
    /// The next field, with the rest of its list if it begins one.
    pub fn next_list(&mut self) -> Option<&'a str> {
        let text = self.0.trim_ascii_start();
        let mut item = self.next()?;
        while list_goes_on(item, self.0)
            && let Some(next) = self.next()
        {
            item = next;
        }
        Some(&text[..text.len() - self.0.len()])
    }
}

/// nginx logs a value for each try of an upstream, with `, ` between servers and ` : ` between
/// groups of them.
pub fn list_goes_on(so_far: &str, rest: &str) -> bool {
    matches!(
        (so_far.as_bytes(), rest.as_bytes()),
        (_, [b' ', b':', b' ', ..]) | ([.., b','] | [b':'] | [.., b' ', b':'], [b' ', ..])
    )
}

/// Whether `text` ends in a backslash that escapes what follows.
pub fn escapes(text: &[u8]) -> bool {
    text.iter().rev().take_while(|&&byte| byte == b'\\').count() % 2 == 1
}

pub fn unquoted(field: &str) -> &str {
    field.trim_matches('"')
}

/// Logs write `-` for a value that they do not have.
pub fn is_absent(field: &str) -> bool {
    field.is_empty() || field == "-"
}

pub fn is_whole(field: &str) -> bool {
    !field.is_empty() && field.bytes().all(|byte| byte.is_ascii_digit())
}

/// Traefik and Envoy write 0 where no status was sent.
pub fn is_status(field: &str) -> bool {
    field == "-" || field == "0" || (field.len() == 3 && is_whole(field))
}

/// Negative timers and `-` mean that there is none.
pub fn number(field: &str) -> Option<f64> {
    let plain = field.starts_with(|c: char| c.is_ascii_digit() || c == '+');
    plain
        .then(|| field.parse().ok())
        .flatten()
        .filter(|number: &f64| number.is_finite())
}

/// The time of every try in a list such as `0.100, 0.150 : -`. A retried request holds its slot
/// through them all.
pub fn sum_of_tries(list: &str) -> Option<f64> {
    if let Some(only) = number(list) {
        return Some(only);
    }
    list.split([',', ':'])
        .map(str::trim)
        .filter(|time| !is_absent(time))
        .map(number)
        .reduce(|sum, time| Some(sum? + time?))?
}

/// For an address that always has a port, even after an IPv6 address with no brackets.
pub fn without_port(address: &str) -> &str {
    address
        .rsplit_once(':')
        .map_or(address, |(address, _)| address)
}
