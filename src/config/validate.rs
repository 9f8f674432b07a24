//! What serde cannot check: ranges, and keys that must agree. Each message names the cause and the fix.

use std::fmt::Display;
use std::ops::RangeInclusive;

use super::*;
use crate::gate::{Outcome, SECOND};
use crate::text;

pub const MOST_WAITERS: u32 = 100_000;
const MOST_NAMES: usize = 1000;

type Checked = Result<(), Fault>;

/// The table being checked.
struct Table(Vec<String>);

impl Table {
    fn within(&self, key: &str) -> Table {
        Table([&self.0[..], &[key.to_owned()]].concat())
    }

    fn require(&self, key: &str, holds: bool, message: impl Display) -> Checked {
        if holds {
            Ok(())
        } else {
            Err(Fault {
                path: self.within(key).0,
                message: message.to_string(),
            })
        }
    }

    fn range<T: PartialOrd + Display>(
        &self,
        key: &str,
        value: T,
        range: RangeInclusive<T>,
    ) -> Checked {
        self.require(
            key,
            range.contains(&value),
            format_args!(
                "{value} is out of range; use {} to {}",
                range.start(),
                range.end()
            ),
        )
    }

    fn spans<const N: usize>(&self, spans: [(&str, Span); N]) -> Checked {
        spans.into_iter().try_for_each(|(key, span)| {
            self.require(key, span.0 >= SECOND / 1000, "it must be at least 1ms")
        })
    }

    fn name(&self, name: &str) -> Checked {
        let plain = name
            .chars()
            .all(|c| c.is_alphanumeric() || "_-.".contains(c))
            && (1..=64).contains(&name.len());
        self.require(
            name,
            plain,
            "a name takes 1 to 64 letters, digits, `_`, `-` and `.`",
        )
    }
}

impl Config {
    pub(super) fn validate(&self) -> Checked {
        let root = Table(Vec::new());
        self.server.validate(&root.within("server"))?;
        let (listen, admin) = (self.server.listen.0, self.admin.listen.0);
        let apart = listen != admin || admin.port() == 0;
        root.within("admin").require(
            "listen",
            apart,
            "it is the same as server.listen; give it another port",
        )?;
        let none = "there is none; add [upstream.app] with a `url`, or pass --upstream URL";
        root.require("upstream", !self.upstream.is_empty(), none)?;
        for (key, count) in [
            ("upstream", self.upstream.len()),
            ("route", self.route.len()),
        ] {
            root.require(
                key,
                count <= MOST_NAMES,
                format_args!("there are {count}; the limit is {MOST_NAMES}"),
            )?;
        }
        for (name, upstream) in &self.upstream {
            root.within("upstream").name(name)?;
            upstream.validate(&root.within("upstream").within(name))?;
        }
        let routed = self.upstream.len() == 1 || !self.route.is_empty();
        root.require(
            "upstream",
            routed,
            "with several upstreams, add a [route.NAME] for each, with `prefix` and `upstream`",
        )?;
        self.route
            .iter()
            .try_for_each(|(name, route)| self.validate_route(&root.within("route"), name, route))
    }

    fn validate_route(&self, routes: &Table, name: &str, route: &Route) -> Checked {
        routes.name(name)?;
        let table = routes.within(name);
        let plain = route.prefix.starts_with('/') && !route.prefix.contains(['?', '#', '*']);
        table.require(
            "prefix",
            plain,
            "it must be a plain path that starts with `/`, with no `?`, `#` or `*`",
        )?;
        if let Some(host) = &route.host {
            let bare = host.strip_prefix("*.").unwrap_or(host);
            let sound = bare
                .parse::<http::uri::Authority>()
                .is_ok_and(|parsed| parsed.host() == bare)
                && !bare.contains('*');
            table.require(
                "host",
                sound,
                "write a host with no scheme or port, as in \"example.com\" or \"*.example.com\"",
            )?;
        }
        let methods = route
            .methods
            .iter()
            .all(|method| method.parse::<http::Method>().is_ok());
        table.require(
            "methods",
            methods,
            "write a list of HTTP methods, as in [\"GET\", \"POST\"]",
        )?;
        let names = || self.upstream.keys().map(String::as_str);
        let known = route
            .upstream
            .as_ref()
            .map_or(self.upstream.len() == 1, |name| {
                self.upstream.contains_key(name)
            });
        let hint = text::suggestion(route.upstream.as_deref().unwrap_or_default(), names())
            .unwrap_or_else(|| format!("choose one of {}", names().collect::<Vec<_>>().join(", ")));
        table.require(
            "upstream",
            known,
            format_args!("it names no upstream; {hint}"),
        )?;
        let overlap = |other: &Route| {
            let shared = other
                .methods
                .iter()
                .any(|a| route.methods.iter().any(|b| a.eq_ignore_ascii_case(b)));
            (other.prefix.trim_end_matches('/'), &other.host)
                == (route.prefix.trim_end_matches('/'), &route.host)
                && (shared || (other.methods.is_empty() && route.methods.is_empty()))
        };
        let twin = self
            .route
            .iter()
            .find(|(other, twin)| other.as_str() < name && overlap(twin))
            .map(|(twin, _)| twin);
        routes.require(
            name,
            twin.is_none(),
            format_args!(
                "it matches the same requests as route {}; change or remove one",
                twin.map_or("", |t| t)
            ),
        )
    }
}

impl Server {
    fn validate(&self, table: &Table) -> Checked {
        table.range("threads", self.threads, 1..=256)?;
        table.range("max_connections", self.max_connections, 1..=10_000_000)?;
        table.range("max_streams", self.max_streams, 1..=10_000)?;
        table.require(
            "max_header_size",
            (1 << 10..=1 << 20).contains(&self.max_header_size.0),
            "use 1KiB to 1MiB",
        )?;
        table.spans([
            ("header_timeout", self.header_timeout),
            ("idle_timeout", self.idle_timeout),
            ("body_timeout", self.body_timeout),
            ("send_timeout", self.send_timeout),
            ("drain_timeout", self.drain_timeout),
        ])?;
        table.require(
            "drain_delay",
            self.drain_delay < self.drain_timeout,
            "it is part of drain_timeout, so make it shorter",
        )
    }
}

impl Upstream {
    fn validate(&self, table: &Table) -> Checked {
        table.require(
            "url",
            !self.url.0.is_empty(),
            "it is missing; add one, as in url = \"http://127.0.0.1:3000\"",
        )?;
        table.range(
            "max_concurrency",
            self.max_concurrency(),
            1..=MOST_CONCURRENCY,
        )?;
        table.range(
            "min_concurrency",
            self.min_concurrency,
            1..=self.max_concurrency(),
        )?;
        table.range("queue", self.queue(), 0..=MOST_WAITERS)?;
        table.require(
            "window",
            (SECOND..=86_400 * SECOND).contains(&self.window.0),
            "use 1s to 24h",
        )?;
        table.spans([
            ("queue_timeout", self.queue_timeout),
            ("patience", self.patience.unwrap_or(Span(SECOND))),
            ("connect_timeout", self.connect_timeout),
            ("response_timeout", self.response_timeout),
            ("idle_timeout", self.idle_timeout),
            ("resolve_interval", self.resolve_interval),
        ])?;
        let encrypted = self.url.0.iter().any(|endpoint| endpoint.tls);
        table.require(
            "tls",
            self.tls.is_none() || encrypted,
            "it has no effect on this url; use https://, or remove the table",
        )?;
        for (outcome, status) in Outcome::ALL
            .into_iter()
            .filter_map(|outcome| Some((outcome, self.status.of(outcome)?)))
        {
            table
                .within("status")
                .range(outcome.name(), status, 400..=599)?;
        }
        table
            .within("status")
            .range("grpc", self.status.grpc, 1..=16)?;
        if let Some(hysteresis) = &self.hysteresis {
            hysteresis.validate(&table.within("hysteresis"), self.queue())?;
        }
        if let Some(bank) = &self.token_bank {
            bank.validate(
                &table.within("token_bank"),
                self.hysteresis.is_some() || self.concurrency == Concurrency::Auto,
            )?;
        }
        if let Some(Ramp { start, end }) = self.ramp {
            let ramp = table.within("ramp");
            ramp.require(
                "end",
                start < end,
                format_args!("{end} is not above start ({start}); raise it"),
            )?;
            ramp.range("end", end, 1..=MOST_WAITERS + 1)?;
            let reach = format!(
                "{start} is out of reach of a queue of {}; lower it, or raise `queue`",
                self.queue()
            );
            ramp.require("start", start <= self.queue(), reach)?;
        }
        if let Some(EarlyDiscard {
            threshold, buffer, ..
        }) = self.early_discard
        {
            let discard = table.within("early_discard");
            discard.require(
                "threshold",
                threshold.0 > 0,
                "0 would refuse every upload; raise it",
            )?;
            discard.require(
                "threshold",
                threshold <= buffer,
                "it is above `buffer`; lower it, or raise `buffer`",
            )?;
        }
        if let Some(quota) = &self.quota {
            let table = table.within("quota");
            table.range("rate", quota.rate, 0.0001..=1e8)?;
            let most = (quota.rate * 1e9).min(1e9) as u32;
            table.range("burst", quota.burst.unwrap_or(1), 1..=most)?;
            table.range("max_keys", quota.max_keys, 16..=10_000_000)?;
        }
        Ok(())
    }
}

impl Hysteresis {
    fn validate(&self, table: &Table, queue: u32) -> Checked {
        let single = self.onset.is_some() || self.abatement.is_some() || self.throttle.is_some();
        if let Some(levels) = &self.levels {
            table.require(
                "levels",
                !single,
                "give either `levels`, or `onset`, `abatement` and `throttle`; not both",
            )?;
            table.require("levels", levels.len() <= 16, "the limit is 16 levels")?;
        } else {
            table.require(
                "onset",
                self.onset.is_some(),
                "it is missing; give the backlog above which throttling begins",
            )?;
            table.require(
                "abatement",
                self.abatement.is_some(),
                "it is missing; give the backlog at which throttling ends",
            )?;
        }
        let levels = self.levels();
        for (
            index,
            &Level {
                onset, abatement, ..
            },
        ) in levels.iter().enumerate()
        {
            let level = if single {
                Table(table.0.clone())
            } else {
                table.within("levels").within(&index.to_string())
            };
            level.require(
                "abatement",
                abatement <= onset,
                format_args!("{abatement} is above onset ({onset}); set it to {onset} or less"),
            )?;
            let least = u64::from(onset) + 1;
            let reach = format!(
                "{onset} is out of reach of a queue of {queue}; lower it, or raise `queue` to {least} or more"
            );
            level.require("onset", onset < queue, reach)?;
            if let Some(below) = levels[..index].last() {
                level.require(
                    "onset",
                    onset > below.onset,
                    format_args!("raise it above the level before ({})", below.onset),
                )?;
                let rising = abatement >= below.abatement;
                level.require(
                    "abatement",
                    rising,
                    format_args!("raise it to that of the level before ({})", below.abatement),
                )?;
            }
        }
        Ok(())
    }
}

impl TokenBank {
    fn validate(&self, table: &Table, can_congest: bool) -> Checked {
        table.range("rate", self.rate, 0.000_001..=1e9)?;
        table.range("bank", self.bank, 0..=1_000_000_000)?;
        table.range("buffer", self.buffer, 0..=MOST_WAITERS)?;
        table.require(
            "bank",
            self.bank + self.buffer > 0,
            "with no bank and no buffer every request is refused; set it to 1 or more",
        )?;
        let standby = self.when == When::Congested;
        table.require(
            "when",
            !standby || can_congest,
            "nothing here detects congestion; add a hysteresis table",
        )?;
        for (key, given) in [
            ("initial", self.initial.is_some()),
            ("shift_after", self.shift_after.is_some()),
        ] {
            table.require(
                key,
                standby || !given,
                "it applies only with when = \"congested\"; add that, or remove this",
            )?;
        }
        table.range("initial", self.initial.unwrap_or(0), 0..=self.bank)?;
        for (key, given) in [
            ("shared_key", self.shared_key.is_some()),
            ("instances", self.instances.is_some()),
        ] {
            table.require(
                key,
                self.shared.is_some() || !given,
                "it applies only with `shared`; add that, or remove this",
            )?;
        }
        table.range("instances", self.instances.unwrap_or(1), 1..=100_000)
    }
}
