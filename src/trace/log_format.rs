//! An nginx `log_format` or an Apache `LogFormat`, taken apart into its variables.

use std::str::FromStr;

/// What a variable tells of a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Time,
    /// From arrival to the end.
    Total,
    /// The upstream's part of that.
    Service,
    /// Until the response's headers.
    ToHeaders,
    Status,
    Client,
    Forwarded,
    RequestLine,
    Method,
    Host,
    Target,
    Other,
}

/// Each role's variables, the most telling first. Apache's are without their `%` and conditions.
const VARIABLES: [(Role, &str); 11] = [
    (
        Role::Time,
        "$msec $time_iso8601 $time_local {usec}t {msec}t {sec}t t",
    ),
    (Role::Total, "$request_time D {us}T {ms}T {s}T T"),
    (Role::Service, "$upstream_response_time"),
    (Role::ToHeaders, "$upstream_header_time ^FB"),
    (Role::Status, "$status s"),
    (
        Role::Client,
        "$remote_addr $the_real_ip $proxy_protocol_addr $http_x_real_ip $http_cf_connecting_ip \
         $realip_remote_addr a h {c}a {c}h {x-real-ip}i",
    ),
    (
        Role::Forwarded,
        "$http_x_forwarded_for $proxy_add_x_forwarded_for {x-forwarded-for}i",
    ),
    (Role::RequestLine, "$request r"),
    (Role::Method, "$request_method m"),
    (Role::Host, "$host $http_host $server_name {host}i V v"),
    (Role::Target, "$request_uri $uri $document_uri U"),
];

/// One variable, and the fixed text that follows it.
#[derive(Clone, Debug)]
pub struct Variable {
    /// As it was written.
    pub name: String,
    pub role: Role,
    /// Of two variables with one role, the one with the lower rank is read.
    pub rank: usize,
    /// The seconds that 1 stands for. `None` for a time that is written as a date.
    pub unit: Option<f64>,
    /// How many spaces a date holds.
    pub spaces: usize,
    /// Whether a time marks the request's end.
    pub stamps_end: bool,
    pub followed_by: String,
}

/// The layout of a log's lines, as its server's configuration gives it.
#[derive(Clone, Debug)]
pub struct LogFormat {
    /// The fixed text before the first variable.
    pub(super) opening: String,
    pub(super) variables: Vec<Variable>,
}

impl Variable {
    /// `key` is its name as [`VARIABLES`] has it.
    fn new(name: &str, key: &str) -> Self {
        let (role, rank) = VARIABLES
            .iter()
            .find_map(|(role, keys)| {
                Some((
                    *role,
                    keys.split_whitespace().position(|known| known == key)?,
                ))
            })
            .unwrap_or((Role::Other, 0));
        let unit = match key {
            "$time_iso8601" | "$time_local" | "t" => None,
            "{usec}t" | "D" | "{us}T" | "^FB" => Some(1e-6),
            "{msec}t" | "{ms}T" => Some(1e-3),
            _ => Some(1.0),
        };
        Self {
            name: name.to_owned(),
            role,
            rank,
            unit,
            spaces: usize::from(matches!(key, "$time_local" | "t")),
            stamps_end: key.starts_with('$'),
            followed_by: String::new(),
        }
    }

    /// Apache's `%{...}t`, whose argument is a unit, a fraction or a pattern for `strftime`.
    fn apache_time(name: &str, argument: &str) -> Self {
        let pattern = argument
            .trim_start_matches("begin")
            .trim_start_matches("end")
            .trim_start_matches(':');
        let variable = match pattern {
            "" => Self::new(name, "t"),
            "sec" | "msec" | "usec" => Self::new(name, &format!("{{{pattern}}}t")),
            "%s" => Self::new(name, "{sec}t"),
            _ => Self {
                spaces: pattern.matches(' ').count(),
                ..Self::new(name, "t")
            },
        };
        Self {
            stamps_end: argument.starts_with("end"),
            ..variable
        }
    }

    /// Whether this is a further piece of the time in `earlier`, as in `%{%T}t.%{msec_frac}t`.
    fn continues(&self, earlier: &Self) -> bool {
        let is_piece = self.name.contains("_frac}")
            || (self.name.matches('%').count() > 1 && earlier.name.matches('%').count() > 1);
        self.role == Role::Time
            && earlier.role == Role::Time
            && self.stamps_end == earlier.stamps_end
            && earlier.followed_by.len() == 1
            && is_piece
    }
}

/// The nginx variable at the start of `text`, and its length.
fn nginx_variable(text: &str) -> Option<(Variable, usize)> {
    let rest = text.strip_prefix('$')?;
    let (name, length) = match rest.strip_prefix('{') {
        Some(braced) => braced
            .split_once('}')
            .map(|(name, _)| (name, name.len() + 3))?,
        None => rest
            .split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
            .next()
            .map(|name| (name, name.len() + 1))?,
    };
    let key = format!("${}", name.to_ascii_lowercase());
    (!name.is_empty()).then(|| (Variable::new(&key, &key), length))
}

/// The Apache directive at the start of `text`, and its length.
fn apache_variable(text: &str) -> Option<(Variable, usize)> {
    let is_condition = |c: char| c.is_ascii_digit() || "!,<>".contains(c);
    let rest = text.strip_prefix('%')?.trim_start_matches(is_condition);
    let (argument, rest) = match rest.strip_prefix('{') {
        Some(braced) => braced.split_once('}')?,
        None => ("", rest),
    };
    let rest = rest.trim_start_matches(is_condition);
    let letters = rest.get(..if rest.starts_with('^') { 3 } else { 1 })?;
    let name = &text[..text.len() - rest.len() + letters.len()];
    let variable = match (letters, argument) {
        ("t", _) => Variable::apache_time(name, argument),
        (_, "") => Variable::new(name, letters),
        _ => Variable::new(
            name,
            &format!("{{{}}}{letters}", argument.to_ascii_lowercase()),
        ),
    };
    Some((variable, name.len()))
}

/// The character that a backslash and `letter` stand for.
fn unescaped(letter: char) -> char {
    if letter == 't' { '\t' } else { letter }
}

/// The format in a whole directive, or in its quoted strings. Any other text is the format itself.
fn without_directive(text: &str) -> String {
    let is_quoted = [
        "log_format ",
        "log_format\t",
        "LogFormat ",
        "LogFormat\t",
        "'",
    ]
    .iter()
    .any(|opening| text.starts_with(opening))
        || (text.starts_with('"') && text.contains("\\\""));
    let mut format = String::new();
    let mut open = None;
    let mut letters = text.chars();
    while let Some(letter) = letters.next() {
        match letter {
            '\\' => format.extend(letters.next().map(unescaped)),
            _ if !is_quoted => format.push(letter),
            '"' | '\'' if open.is_none() => open = Some(letter),
            _ if open == Some(letter) => open = None,
            _ if open.is_some() => format.push(letter),
            _ => {}
        }
    }
    format
}

impl LogFormat {
    fn push_text(&mut self, letter: char) {
        let last = self.variables.last_mut();
        last.map_or(&mut self.opening, |last| &mut last.followed_by)
            .push(letter);
    }

    fn push(&mut self, variable: Variable) -> Result<(), String> {
        match self.variables.last_mut() {
            Some(last) if variable.continues(last) => {
                let between = std::mem::take(&mut last.followed_by);
                last.spaces += variable.spaces + usize::from(between == " ");
                last.name = format!("{}{between}{}", last.name, variable.name);
                last.rank = 0;
            }
            // A path shows where it begins, as in `$host$request_uri`.
            Some(last) if last.followed_by.is_empty() && variable.role != Role::Target => {
                // A query is cut from its path later, as in `%U%q`.
                if variable.role != Role::Other || !matches!(last.role, Role::Target | Role::Other)
                {
                    return Err(format!(
                        "nothing stands between {} and {}, so where one ends is ambiguous",
                        last.name, variable.name
                    ));
                }
            }
            _ => self.variables.push(variable),
        }
        Ok(())
    }

    /// The index of the variable that is read for `role`.
    pub(super) fn best(&self, role: Role) -> Option<usize> {
        (0..self.variables.len())
            .filter(|&index| self.variables[index].role == role)
            .min_by_key(|&index| self.variables[index].rank)
    }
}

/// Far more than any real format has. Matching a line goes one call deeper for each.
const MAX_VARIABLES: usize = 200;

impl FromStr for LogFormat {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = without_directive(text.trim());
        let is_nginx = text
            .match_indices('$')
            .any(|(at, _)| nginx_variable(&text[at..]).is_some());
        let variable_at = if is_nginx {
            nginx_variable
        } else {
            apache_variable
        };
        let mut format = Self {
            opening: String::new(),
            variables: Vec::new(),
        };
        let mut rest = text.trim();
        while let Some(letter) = rest.chars().next() {
            let length = if !is_nginx && rest.starts_with("%%") {
                format.push_text('%');
                2
            } else if let Some((variable, length)) = variable_at(rest) {
                format.push(variable)?;
                length
            } else {
                format.push_text(letter);
                letter.len_utf8()
            };
            rest = &rest[length..];
        }
        if format.variables.len() > MAX_VARIABLES {
            return Err(format!("it has more than {MAX_VARIABLES} variables"));
        }
        if format.best(Role::Time).is_none() {
            return Err(
                "give an nginx log_format with $time_local, $time_iso8601 or $msec in it, or an \
                 Apache LogFormat with %t, in single quotes so that the shell leaves it alone. \
                 Stock formats need no --format"
                    .into(),
            );
        }
        Ok(format)
    }
}
