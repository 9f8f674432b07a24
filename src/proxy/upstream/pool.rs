//! One worker's kept connections to one upstream, and the choice among its addresses.

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::{Body as _, Frame, Incoming};

use super::addresses::{Address, Addresses};
use super::link::{Http1, Http2, Link};
use crate::config::{Endpoint, Protocol};
use crate::gate::Nanos;
use crate::proxy::outbox::Socket;
use crate::proxy::{Upstream, clock};

/// For each address and worker. A connection past it is closed instead of kept.
const MOST_IDLE: usize = 1024;
/// Past this many requests on an HTTP/2 connection, or the upstream's own limit, another is opened.
const MOST_STREAMS: usize = 100;
/// How many addresses a request tries to connect to.
const MOST_ATTEMPTS: usize = 3;

/// What a request needs of its connection.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Anything,
    Grpc,
    /// A new HTTP/1.1 connection, which it will keep.
    Upgrade,
}

impl Need {
    pub(super) fn is_cleartext_http2(self, protocol: Protocol) -> bool {
        matches!(
            (protocol, self),
            (Protocol::Auto, Need::Grpc) | (Protocol::Http2, Need::Anything | Need::Grpc)
        )
    }
}

pub struct Pool {
    pub addresses: Arc<Addresses>,
    version: Cell<u64>,
    lanes: RefCell<Vec<Rc<Lane>>>,
    turn: Cell<usize>,
}

/// The connections to one address.
struct Lane {
    addresses: Arc<Addresses>,
    address: Arc<Address>,
    /// The most recently used is last.
    #[expect(
        clippy::vec_box,
        reason = "a connection is large, and moves in and out with every request"
    )]
    idle: RefCell<Vec<Box<Http1>>>,
    multiplexed: RefCell<Vec<Rc<Http2>>>,
}

/// Counts a request as outstanding at an address for as long as it lives.
struct Outstanding(Rc<Lane>);

impl Outstanding {
    fn new(lane: Rc<Lane>) -> Self {
        lane.address.outstanding.fetch_add(1, Relaxed);
        Self(lane)
    }
}

impl Drop for Outstanding {
    fn drop(&mut self) {
        self.0.address.outstanding.fetch_sub(1, Relaxed);
    }
}

/// A connection in use by one request. Dropping it closes an HTTP/1.1 connection.
pub struct Lease {
    pub link: Link,
    pub reused: bool,
    at: Outstanding,
}

impl Pool {
    pub fn new(addresses: Arc<Addresses>) -> Self {
        Self {
            addresses,
            version: 0.into(),
            lanes: RefCell::default(),
            turn: 0.into(),
        }
    }

    /// Follows the resolver. The connections to an address that has gone are closed as they fall idle.
    fn refresh(&self) {
        let version = self.addresses.version();
        if self.version.replace(version) != version {
            let old = self.lanes.take();
            let lane = |address: Arc<Address>| {
                let kept = old
                    .iter()
                    .find(|lane| Arc::ptr_eq(&lane.address, &address))
                    .cloned();
                let addresses = self.addresses.clone();
                kept.unwrap_or_else(|| {
                    Rc::new(Lane {
                        addresses,
                        address,
                        idle: RefCell::default(),
                        multiplexed: RefCell::default(),
                    })
                })
            };
            self.lanes
                .replace(self.addresses.list().into_iter().map(lane).collect());
        }
    }

    /// The address with the fewest outstanding, in turn among equals. One that is set aside is the last resort.
    fn choose(&self, tried: &[Rc<Lane>]) -> Option<Outstanding> {
        self.refresh();
        let lanes = self.lanes.borrow();
        if let ([only], []) = (&lanes[..], tried) {
            return Some(Outstanding::new(only.clone()));
        }
        let (before, after) =
            lanes.split_at(self.turn.replace(self.turn.get().wrapping_add(1)) % lanes.len().max(1));
        let untried = after
            .iter()
            .chain(before)
            .filter(|lane| !tried.iter().any(|tried| Rc::ptr_eq(lane, tried)));
        untried
            .min_by_key(|lane| {
                (
                    lane.address.is_aside(),
                    lane.address.outstanding.load(Relaxed),
                )
            })
            .cloned()
            .map(Outstanding::new)
    }

    /// A kept connection, unless `fresh`, or else a new one. `None` if no address can be reached.
    pub async fn lease(&self, upstream: &Upstream, need: Need, fresh: bool) -> Option<Lease> {
        let mut tried = Vec::new();
        while tried.len() < MOST_ATTEMPTS {
            let at = self.choose(&tried)?;
            if let Some(link) = if fresh {
                None
            } else {
                at.0.kept(upstream.config.protocol, need)
            } {
                return Some(Lease {
                    link,
                    reused: true,
                    at,
                });
            }
            match Box::pin(at.0.open(upstream, need)).await {
                Some(link) => {
                    return Some(Lease {
                        link,
                        reused: false,
                        at,
                    });
                }
                None => tried.push(at.0.clone()),
            }
        }
        None
    }

    /// Closes connections that have been idle for `idle_timeout`, or that the upstream has closed.
    pub fn sweep(&self, idle_timeout: Nanos) {
        self.refresh();
        let oldest = clock::now().saturating_sub(idle_timeout);
        for lane in self.lanes.borrow().iter() {
            lane.idle
                .borrow_mut()
                .retain_mut(|link| link.idle_since >= oldest && link.is_reusable());
            lane.multiplexed.borrow_mut().retain(|link| {
                !link.sender.is_closed()
                    && (Rc::strong_count(link) > 1 || link.last_used.get() >= oldest)
            });
        }
    }
}

impl Lane {
    fn kept(&self, protocol: Protocol, need: Need) -> Option<Link> {
        let (tls, http2) = (self.address.endpoint.tls, need.is_cleartext_http2(protocol));
        if need == Need::Upgrade {
            return None;
        }
        if tls || http2 {
            let has_room = |link: &&Rc<Http2>| {
                !link.sender.is_closed()
                    && Rc::strong_count(link) <= MOST_STREAMS.min(link.most_streams.get())
            };
            if let Some(link) = self.multiplexed.borrow().iter().find(has_room) {
                return Some(Link::Http2(link.clone()));
            }
        }
        if tls || !http2 {
            self.idle.borrow_mut().pop().map(Link::Http1)
        } else {
            None
        }
    }

    async fn open(&self, upstream: &Upstream, need: Need) -> Option<Link> {
        let opening = tokio::time::timeout(
            upstream.config.connect_timeout.duration(),
            Link::open(&self.address, upstream, need),
        );
        match opening
            .await
            .unwrap_or_else(|_| Err(std::io::ErrorKind::TimedOut.into()))
        {
            Ok(link) => {
                if let Link::Http2(shared) = &link {
                    self.multiplexed.borrow_mut().push(shared.clone());
                }
                Some(link)
            }
            Err(error) => {
                self.address.faulted(true);
                self.addresses.complain(
                    &self.address.endpoint,
                    format_args!("cannot connect: {error}"),
                );
                None
            }
        }
    }
}

impl Lease {
    pub fn endpoint(&self) -> &Endpoint {
        &self.at.0.address.endpoint
    }

    pub fn is_http2(&self) -> bool {
        matches!(self.link, Link::Http2(_))
    }

    pub fn poll_frame(
        &mut self,
        body: &mut Incoming,
        cx: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let frame = Pin::new(&mut *body).poll_frame(cx);
        let (Poll::Pending, Link::Http1(link)) = (&frame, &mut self.link) else {
            return frame;
        };
        link.drive(cx);
        Pin::new(body).poll_frame(cx)
    }

    /// The socket of a connection that has switched protocols.
    pub fn take_upgraded(&mut self) -> Option<(Rc<Socket>, Bytes)> {
        if let Link::Http1(link) = &mut self.link {
            link.upgraded.take()
        } else {
            None
        }
    }

    /// After a whole response, which was `sound` or a 5xx.
    pub fn give_back(self, sound: bool) {
        let lane = &self.at.0;
        if sound {
            lane.address.succeeded()
        } else {
            lane.address.faulted(false)
        }
        match self.link {
            Link::Http2(link) => link.last_used.set(clock::now()),
            Link::Http1(mut link) => {
                if (link.bypassed || link.is_reusable()) && lane.idle.borrow().len() < MOST_IDLE {
                    link.idle_since = clock::now();
                    lane.idle.borrow_mut().push(link);
                }
            }
        }
    }

    pub fn failed(self, why: impl std::fmt::Display) {
        self.at.0.address.faulted(false);
        self.at.0.addresses.complain(self.endpoint(), why);
    }

    /// Makes sure that no other request is given this connection.
    pub fn retire(&self) {
        if let Link::Http2(link) = &self.link {
            self.at
                .0
                .multiplexed
                .borrow_mut()
                .retain(|other| !Rc::ptr_eq(other, link));
        }
    }
}
