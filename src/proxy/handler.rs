//! A request's whole way through the proxy.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use http::request::Parts;
use http::{Request, Response};

use super::context::RequestContext;
use super::detach::Detachable;
use super::shared::{Shared, View};
use super::{admit, answer, forward, route};
use crate::server::{Connection, Handler, RequestBody};
use crate::wire::{Body, spares};

/// The proxy as one worker thread has it.
pub struct Proxy {
    view: RefCell<Rc<View>>,
}

impl Handler for Proxy {
    type Future = Detachable;

    fn handle(&self, connection: &Rc<Connection>, request: Request<RequestBody>) -> Detachable {
        let (head, body) = request.into_parts();
        // Routing does not wait for the first poll, so a request whose client leaves at once is counted too.
        match route::route(self.view(), connection, &head, &body) {
            Ok(context) => {
                let client = context.client.clone();
                let work = Box::pin(serve(context, connection.clone(), head, body));
                Detachable::new(connection, client, work)
            }
            Err(rejection) => {
                Detachable::ready(connection, answer::reject(rejection, connection, &body))
            }
        }
    }

    fn tick(&self) {
        self.view().sweep_pools();
    }
}

/// Admit, forward, answer. The request is counted and logged when `context` is dropped.
#[expect(
    clippy::manual_async_fn,
    reason = "an `async fn` would hold its arguments twice, and every request allocates this"
)]
fn serve(
    mut context: RequestContext,
    connection: Rc<Connection>,
    mut head: Parts,
    body: RequestBody,
) -> impl Future<Output = Response<Body>> {
    async move {
        let body = match admit::admit(&mut context, &connection, body).await {
            Ok(body) => body,
            Err(end) => {
                spares::keep_header_map(head.headers);
                return answer::local(context, end);
            }
        };
        let request = forward::prepare(&context, &connection.peer, &mut head, body);
        // The exchange may outlive the client, and must not keep its socket open.
        let upgrading = Some(connection).filter(|_| context.flags.upgrade);
        let forwarded = forward::forward(&context, request).await;
        spares::keep_header_map(head.headers);
        match forwarded {
            Ok(response) => answer::relay(context, response, upgrading),
            Err(end) => answer::local(context, end),
        }
    }
}

impl Proxy {
    pub fn new(shared: &Arc<Shared>) -> Self {
        Self {
            view: RefCell::new(View::new(shared, None)),
        }
    }

    /// As of the last reload.
    fn view(&self) -> Rc<View> {
        let mut view = self.view.borrow_mut();
        if !view.is_current() {
            *view = View::new(&view.shared, Some(&view));
        }
        view.clone()
    }
}
