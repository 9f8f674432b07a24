//! Which route a request belongs to. The request itself is forwarded as it came.

use std::borrow::Cow;

use crate::config::Route;

pub struct Router {
    /// Best match first.
    rules: Vec<Rule>,
}

struct Rule {
    route: usize,
    /// With `*` and the dot left on a wildcard.
    host: Option<String>,
    /// With no trailing slash, so the root is empty.
    prefix: Vec<u8>,
    methods: Vec<String>,
}

#[derive(Debug, PartialEq)]
pub enum Unrouted {
    NoMatch,
    /// Servers disagree on what this path means, and the meanings have different routes.
    Ambiguous,
}

impl Router {
    pub fn new<'a>(routes: impl Iterator<Item = &'a Route>) -> Self {
        let rule = |(route, config): (usize, &Route)| {
            let mut prefix = resolved(config.prefix.as_bytes());
            prefix.pop_if(|last| *last == b'/');
            let methods = config
                .methods
                .iter()
                .map(|method| method.to_uppercase())
                .collect();
            Rule {
                route,
                host: config.host.clone(),
                prefix,
                methods,
            }
        };
        let mut rules: Vec<Rule> = routes.enumerate().map(rule).collect();
        let host_rank = |rule: &Rule| {
            rule.host
                .as_ref()
                .map(|host| (!host.starts_with('*'), host.len()))
        };
        rules.sort_by_key(|rule| {
            std::cmp::Reverse((host_rank(rule), rule.prefix.len(), !rule.methods.is_empty()))
        });
        Self { rules }
    }

    /// `host` is called only if a route needs it.
    pub fn find<'a>(
        &self,
        method: &str,
        host: impl Fn() -> &'a str,
        path: &str,
    ) -> Result<usize, Unrouted> {
        let first = |path: &[u8]| {
            self.rules
                .iter()
                .find(|rule| rule.matches(method, &host, path))
                .map(|rule| rule.route)
        };
        let path = path.as_bytes();
        let plain = !path.iter().any(|byte| b"%\\;".contains(byte))
            && !path.windows(2).any(|pair| matches!(pair, b"//" | b"/."));
        if plain {
            return first(path).ok_or(Unrouted::NoMatch);
        }
        // One server resolves dots and encoded slashes, and another takes them as they are. Both must agree.
        let route = first(&resolved(path));
        if route != first(&literal(path)) {
            Err(Unrouted::Ambiguous)
        } else {
            route.ok_or(Unrouted::NoMatch)
        }
    }
}

impl Rule {
    fn matches<'a>(&self, method: &str, host: impl Fn() -> &'a str, path: &[u8]) -> bool {
        let below = self.prefix.is_empty()
            || path
                .strip_prefix(&self.prefix[..])
                .is_some_and(|rest| matches!(rest, [] | [b'/', ..]));
        // Some servers put a method in upper case, so `get` must not escape the route for GET.
        below
            && (self.methods.is_empty()
                || self
                    .methods
                    .iter()
                    .any(|allowed| allowed.eq_ignore_ascii_case(method)))
            && self
                .host
                .as_ref()
                .is_none_or(|wanted| same_host(wanted, host()))
    }
}

fn same_host(wanted: &str, given: &str) -> bool {
    let name = given
        .rsplit_once(':')
        .filter(|(_, port)| !port.contains(']'))
        .map_or(given, |(name, _)| name);
    let name = name.trim_end_matches('.').as_bytes();
    match wanted.strip_prefix('*') {
        Some(suffix) => {
            name.len() > suffix.len()
                && name[name.len() - suffix.len()..].eq_ignore_ascii_case(suffix.as_bytes())
        }
        None => name.eq_ignore_ascii_case(wanted.as_bytes()),
    }
}

fn decoded(bytes: &[u8]) -> Cow<'_, [u8]> {
    percent_encoding::percent_decode(bytes).into()
}

fn joined<'a>(segments: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    segments
        .into_iter()
        .flat_map(|segment| std::iter::once(&b'/').chain(segment))
        .copied()
        .collect()
}

/// As the most liberal server reads it: decoded, with backslashes as slashes, parameters dropped and dots resolved.
fn resolved(path: &[u8]) -> Vec<u8> {
    let path = decoded(path);
    let mut segments = Vec::new();
    for segment in path.split(|byte| matches!(byte, b'/' | b'\\')) {
        match segment
            .split(|&byte| byte == b';')
            .next()
            .unwrap_or_default()
        {
            b"" | b"." => {}
            b".." => drop(segments.pop()),
            name => segments.push(name),
        }
    }
    joined(segments)
}

/// As a strict server reads it: only real slashes divide it, and dots are names like any other.
fn literal(path: &[u8]) -> Vec<u8> {
    let name = |segment: &[u8]| -> Vec<u8> {
        let name = segment
            .split(|&byte| byte == b';')
            .next()
            .unwrap_or_default();
        decoded(name)
            .iter()
            .map(|&byte| if byte == b'/' { b'%' } else { byte })
            .collect()
    };
    let names: Vec<_> = path
        .split(|&byte| byte == b'/')
        .filter(|segment| !segment.is_empty())
        .map(name)
        .collect();
    joined(names.iter().map(Vec::as_slice))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn router(routes: &[(&str, Option<&str>, &[&str])]) -> Router {
        let route = |&(prefix, host, methods): &(&str, Option<&str>, &[&str])| Route {
            prefix: prefix.into(),
            host: host.map(Into::into),
            methods: methods.iter().map(|&method| method.into()).collect(),
            ..Route::default()
        };
        Router::new(routes.iter().map(route).collect::<Vec<_>>().iter())
    }

    #[test]
    fn a_host_wins_and_then_the_longest_prefix() {
        let routes = [
            ("/", None, &[][..]),
            ("/a/b/", None, &[]),
            ("/", Some("x.org"), &[]),
            ("/a", Some("*.x.org"), &["post"]),
        ];
        let find = |method, host, path| router(&routes).find(method, || host, path);
        assert_eq!(find("GET", "y.org", "/a/b"), Ok(1));
        assert_eq!(find("GET", "y.org", "/a/bc"), Ok(0));
        assert_eq!(find("GET", "X.org.:8080", "/a/b"), Ok(2));
        assert_eq!(find("POST", "w.x.org", "/a/b"), Ok(3));
        assert_eq!(find("post", "w.x.org", "/a/b"), Ok(3));
        assert_eq!(find("GET", "w.x.org", "/a"), Ok(0));
        assert_eq!(
            router(&routes[1..2]).find("GET", || "", "/c"),
            Err(Unrouted::NoMatch)
        );
    }

    #[test]
    fn no_spelling_moves_a_path_between_routes() {
        let find = |path| {
            router(&[
                ("/", None, &[]),
                ("/health", None, &[]),
                ("/api", None, &[]),
            ])
            .find("GET", || "", path)
        };
        for path in ["//api", "/%61pi", "/api/a%2Fb", "/api;v=1/x", "/api/x/../y"] {
            assert_eq!(find(path), Ok(2), "{path}");
        }
        for path in [
            "/health/../api",
            "/health/..%2fapi",
            "/api/../health",
            "/health/..;/api",
            "/health/%2e%2e\\x",
            "/health%2fx",
        ] {
            assert_eq!(find(path), Err(Unrouted::Ambiguous), "{path}");
        }
    }
}
