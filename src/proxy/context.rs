//! What is known of one routed request. However it ends, dropping this counts exactly one outcome
//! and writes its line in the access log.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use http::{HeaderValue, StatusCode};

use super::access_log::{Arrived, Line};
use super::detach::ClientState;
use super::end::End;
use super::plan::{Route, Upstream};
use super::shared::View;
use crate::admission::Permit;
use crate::clock;
use crate::config::Mode;
use crate::gate::{Nanos, Outcome, Request, Slot, seconds};
use crate::upstream::Pool;
use crate::wire::headers::RequestFlags;
use crate::wire::pipe::{BodyError, Watch};

pub struct RequestContext {
    pub view: Rc<View>,
    /// An index into the plan's routes.
    route: usize,
    pub arrived: Nanos,
    /// As the gate sees it.
    pub request: Request,
    pub flags: RequestFlags,
    pub client: Rc<ClientState>,
    /// `None` before admission, after release, and on an exempt route.
    pub permit: Option<Permit>,
    /// The request's body, once it is being read.
    pub upload: Option<Watch>,
    /// Part of the body will never be read, so an HTTP/1.1 connection cannot be used again.
    pub closes_connection: bool,
    /// The `Access-Control-Allow-Origin` for a response of our own.
    pub allowed_origin: Option<Box<HeaderValue>>,
    /// What it comes to if it is dropped now.
    outcome: Outcome,
    log: Option<Box<LogEntry>>,
}

struct LogEntry {
    arrived: Arrived,
    status: Option<u16>,
    wait: Option<Nanos>,
    service: Option<Nanos>,
}

impl RequestContext {
    pub fn new(
        view: Rc<View>,
        route: usize,
        arrived: Nanos,
        request: Request,
        flags: RequestFlags,
        log: Option<Arrived>,
    ) -> Self {
        let entry = |arrived| {
            Box::new(LogEntry {
                arrived,
                status: None,
                wait: None,
                service: None,
            })
        };
        Self {
            view,
            route,
            arrived,
            request,
            flags,
            client: Rc::default(),
            permit: None,
            upload: None,
            closes_connection: false,
            allowed_origin: None,
            outcome: Outcome::Abandoned,
            log: log.map(entry),
        }
    }

    pub fn route(&self) -> &Route {
        &self.view.plan.routes[self.route]
    }

    pub fn upstream(&self) -> &Upstream {
        &self.view.plan.upstreams[self.route().upstream]
    }

    pub fn pool(&self) -> &Pool {
        &self.view.pools[self.route().upstream]
    }

    pub fn is_exempt(&self) -> bool {
        self.route().class.is_none()
    }

    /// Whether its gate may refuse or delay it.
    pub fn is_enforced(&self) -> bool {
        !self.is_exempt() && self.upstream().config.mode == Mode::Enforce
    }

    /// Whether leaving is how a client ends this kind of request, so that the upstream is to be told at once.
    pub fn ends_with_client(&self) -> bool {
        self.is_exempt() || self.request.streaming || self.flags.grpc
    }

    pub fn slot(&self) -> Option<&Slot> {
        self.permit.as_ref().map(Permit::slot)
    }

    /// How the request ends, if its body has broken off.
    pub fn upload_failure(&self) -> Option<End> {
        Some(match self.upload.as_ref()?.error()? {
            BodyError::Overflow => End::Refused(self.upstream().gate.abort_upload(&self.request)),
            error => End::UploadFailed(error),
        })
    }

    pub fn set_status(&mut self, status: StatusCode) {
        if let Some(log) = &mut self.log {
            log.status = Some(status.as_u16());
        }
    }

    /// Gives the slot back. A streaming request does so early, and ends again later.
    pub fn end(&mut self, end: &End) {
        self.outcome = end.outcome();
        self.release(end);
    }

    pub fn release(&mut self, end: &End) {
        let Some(mut permit) = self.permit.take() else {
            return;
        };
        if self.client.is_forwarded() {
            permit.set_ending(end.outcome(), end.ending());
        }
        if let Some(log) = &mut self.log {
            let slot = permit.slot();
            log.wait = Some(slot.started - slot.entered);
            log.service = end
                .ending()
                .is_sound()
                .then(|| clock::now().saturating_sub(slot.started));
        }
    }
}

impl Drop for RequestContext {
    fn drop(&mut self) {
        self.release(&End::ClientLeft);
        if self.outcome == Outcome::Abandoned && self.view.shared.is_ending.load(Relaxed) {
            self.outcome = Outcome::Failed;
            if let Some(log) = &mut self.log {
                log.status
                    .get_or_insert(StatusCode::SERVICE_UNAVAILABLE.as_u16());
            }
        }
        self.route().counts.real.add(self.outcome);
        if let (Some(log), Some(sink)) = (&self.log, &self.view.plan.access_log) {
            let line = Line {
                arrived: &log.arrived,
                route: &self.route().name,
                upstream: &self.upstream().name,
                key: (self.upstream().keying.as_ref())
                    .map(|_| self.view.shared.key_label(self.request.key)),
                weight: Some(self.request.weight).filter(|&weight| weight != 1.0),
                priority: (self.route().class)
                    .is_some_and(|class| class != self.request.class)
                    .then(|| self.request.class.word()),
                outcome: self.outcome.name(),
                status: log.status,
                wait_seconds: log.wait.map(seconds),
                service_seconds: log.service.map(seconds),
                total_seconds: seconds(clock::now() - self.arrived),
            };
            line.write(sink);
        }
    }
}
