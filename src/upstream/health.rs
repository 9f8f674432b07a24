//! Active health checks: asks each address for a path, and ejects one that is sick and not just busy.
//!
//! Ejecting a busy address would put its load on the rest, and they would fail their checks in turn.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::header::{HOST, USER_AGENT};
use http::{Request, StatusCode};
use tokio::task::JoinSet;
use tokio::time::{MissedTickBehavior, timeout};

use super::address_pool::AddressPool;
use super::addresses::{Address, Addresses};
use super::connect::{self, Speak};
use super::lease::Outstanding;
use super::request_body::RequestBody;
use super::request_head::RequestHead;
use super::send::send_on;
use super::settings::Settings;
use crate::config::{Health, Protocol};
use crate::gate::Nanos;
use crate::wire::{Body, Forwarding};

/// One upstream's checks.
pub struct Checker {
    pub addresses: Arc<Addresses>,
    pub settings: Settings,
    pub health: Health,
    /// Whether the upstream as a whole has more requests than it can take.
    pub is_loaded: Box<dyn Fn() -> bool>,
}

#[derive(Debug, PartialEq)]
enum Finding {
    Well,
    /// A busy address does these too: no answer in time, and 503 or 429.
    Silent,
    Refusing,
    Broken(String),
    /// The fault was this machine's own.
    Nothing,
}

/// What real requests have shown since the last check.
#[derive(Clone, Copy)]
struct Context {
    has_answered: bool,
    is_loaded: bool,
}

/// An address, with its passes in a row while it is down, or its failures while it is up.
struct Watched {
    address: Arc<Address>,
    streak: u32,
}

impl Finding {
    /// Whether load explains it. An address that says 503 in a calm while it serves everything else
    /// is asking to be taken out.
    fn is_excused(&self, context: Context) -> bool {
        match self {
            Self::Silent => context.has_answered,
            Self::Refusing => context.has_answered && context.is_loaded,
            Self::Well | Self::Broken(_) | Self::Nothing => false,
        }
    }
}

impl Checker {
    /// A round begins at each interval, or when the last has ended if that is later.
    pub(crate) async fn run(self) {
        let checker = Rc::new(self);
        let mut rounds = tokio::time::interval(checker.health.interval.duration());
        rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut streaks: Vec<Watched> = Vec::new();
        loop {
            rounds.tick().await;
            let mut checks = JoinSet::new();
            for address in checker.addresses.list() {
                let known = streaks
                    .iter()
                    .find(|one| Arc::ptr_eq(&one.address, &address));
                let streak = known.map_or(0, |one| one.streak);
                checks.spawn_local(checker.clone().check(Watched { address, streak }));
            }
            streaks = checks.join_all().await;
        }
    }

    async fn check(self: Rc<Self>, Watched { address, streak }: Watched) -> Watched {
        address.is_checked.store(true, Relaxed);
        let asking = timeout(self.health.timeout.duration(), self.ask(&address));
        let finding = asking.await.unwrap_or(Finding::Silent);
        let context = Context {
            has_answered: address.has_answered.swap(false, Relaxed),
            is_loaded: address.has_refused.swap(false, Relaxed) || (self.is_loaded)(),
        };
        let streak = match (address.is_down.load(Relaxed), &finding) {
            (_, Finding::Nothing) => streak,
            (true, Finding::Well) if streak + 1 >= self.health.up => self.restore(&address),
            (true, Finding::Well) => streak + 1,
            (true, _) | (false, Finding::Well) => 0,
            (false, _) if finding.is_excused(context) => 0,
            (false, _) if streak + 1 < self.health.down => streak + 1,
            (false, Finding::Silent | Finding::Refusing) if !self.can_spare_one() => streak,
            (false, _) => self.eject(&address, &finding),
        };
        Watched { address, streak }
    }

    /// What may be only load never takes out more than half of the addresses.
    fn can_spare_one(&self) -> bool {
        let all = self.addresses.list();
        let down = all.iter().filter(|one| one.is_down.load(Relaxed)).count();
        2 * (down + 1) <= all.len()
    }

    /// Returns the new streak, as does [`Checker::restore`].
    fn eject(&self, address: &Address, finding: &Finding) -> u32 {
        address.is_down.store(true, Relaxed);
        let why = match finding {
            Finding::Broken(why) => why,
            Finding::Refusing => "it answers 503 or 429",
            _ => "it does not answer in time",
        };
        let (upstream, url) = (&self.addresses.upstream, &address.endpoint);
        tracing::warn!(upstream, %url, address = ?address.target, why, "address is down");
        0
    }

    fn restore(&self, address: &Address) -> u32 {
        address.restore(self.health.slow_start.0);
        let (upstream, url) = (&self.addresses.upstream, &address.endpoint);
        tracing::info!(upstream, %url, address = ?address.target, "address is up");
        0
    }

    /// On a new connection, so that a listener which has stopped accepting is found too.
    async fn ask(&self, address: &Arc<Address>) -> Finding {
        let speak = match self.settings.protocol {
            Protocol::Http2 => Speak::Http2,
            Protocol::Auto if address.endpoint.tls => Speak::Either,
            Protocol::Auto | Protocol::Http1 => Speak::Http1,
        };
        let connection = match connect::connect(address, &self.settings, speak).await {
            Ok((connection, _)) => connection,
            Err(error) if connect::is_local(&error) => return Finding::Nothing,
            Err(error) => return Finding::Broken(format!("cannot connect: {error}")),
        };
        let request = Request::get(&self.health.path)
            .header(HOST, address.endpoint.authority())
            .header(USER_AGENT, "spillway-health-check")
            .body(());
        let Ok((head, ())) = request.map(Request::into_parts) else {
            return Finding::Nothing;
        };
        // Counted at the address itself, a slow check would turn users' requests away from it, and
        // leave it no way to show that it still answers them.
        let twin = Address::new(&address.endpoint, address.target.clone());
        let counted = Outstanding::new(AddressPool::new(self.addresses.clone(), twin));
        let mut body = RequestBody::new(Body::empty());
        let head = RequestHead {
            parts: &head,
            forwarding: &Forwarding::default(),
        };
        let sent = send_on(connection, &counted, head, &mut body, || Nanos::MAX).await;
        match sent.map(|response| response.status()) {
            Ok(status) if status.is_success() || status.is_redirection() => Finding::Well,
            Ok(StatusCode::SERVICE_UNAVAILABLE | StatusCode::TOO_MANY_REQUESTS) => {
                Finding::Refusing
            }
            Ok(status) => Finding::Broken(format!("it answers {}", status.as_u16())),
            Err(failure) => Finding::Broken(failure.to_string()),
        }
    }
}
