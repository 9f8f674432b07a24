//! The worker threads. The first also accepts, and gives each connection to whichever has the fewest.

use std::cell::{Cell, RefCell};
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::Waker;
use std::time::Duration;

use slab::Slab;
use tokio::net::TcpStream;
use tokio::sync::{mpsc, watch};

use super::clock::Seldom;
use super::upstream::Pool;
use super::{Limit, Plan, Shared, client};
use crate::gate::Nanos;

/// Connections on their way to another thread. Past this, the accepting thread keeps them itself.
const HANDOVER: usize = 1024;
const FULL: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 1\r\nconnection: close\r\ncontent-length: 0\r\n\r\n";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    Serving,
    /// Since this time, no connection has been accepted. Requests are still served.
    Draining(Nanos),
    /// The deadline has come, and whatever has no answer yet is given one.
    Ending,
}

pub struct Worker {
    pub shared: Arc<Shared>,
    view: RefCell<Rc<View>>,
    phase: Cell<Phase>,
    told: RefCell<Slab<Waker>>,
    connections: Arc<AtomicU32>,
}

/// The plan as one thread sees it. A request keeps the view that it began with.
pub struct View {
    pub shared: Arc<Shared>,
    pub plan: Arc<Plan>,
    version: u64,
    pools: Vec<Rc<Pool>>,
}

impl View {
    fn new(shared: &Arc<Shared>, old_pools: &[Rc<Pool>]) -> Rc<Self> {
        let (version, plan) = (shared.version(), shared.plan());
        let pool = |upstream: &super::Upstream| {
            let kept = old_pools
                .iter()
                .find(|pool| Arc::ptr_eq(&pool.addresses, &upstream.addresses));
            kept.cloned()
                .unwrap_or_else(|| Rc::new(Pool::new(upstream.addresses.clone())))
        };
        Rc::new(Self {
            shared: shared.clone(),
            version,
            pools: plan.upstreams.iter().map(pool).collect(),
            plan,
        })
    }

    pub fn pool(&self, upstream: usize) -> &Pool {
        &self.pools[upstream]
    }
}

/// One connection's place under `max_connections`.
pub struct Seat {
    pub worker: Rc<Worker>,
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.worker.connections.fetch_sub(1, Relaxed);
        self.worker.shared.connections.fetch_sub(1, Relaxed);
    }
}

/// While this lives, its task is woken when the phase changes.
pub struct Told(Rc<Worker>, usize);

impl Drop for Told {
    fn drop(&mut self) {
        self.0.told.borrow_mut().remove(self.1);
    }
}

type Accepted = (std::net::TcpStream, SocketAddr);
type Colleague = (Arc<AtomicU32>, mpsc::Sender<Accepted>);

/// The threads run until the process ends.
pub struct Workers {
    phase: watch::Sender<Phase>,
}

impl Workers {
    pub fn start(shared: &Arc<Shared>, listener: TcpListener, threads: u32) -> io::Result<Self> {
        let phase = watch::Sender::new(Phase::Serving);
        let (mut listener, mut colleagues) = (Some(listener), Vec::new());
        for number in (0..threads).rev() {
            let (connections, (handover, inbox)) =
                (Arc::new(AtomicU32::new(0)), mpsc::channel(HANDOVER));
            let accepting = listener
                .take_if(|_| number == 0)
                .map(|listener| (listener, std::mem::take(&mut colleagues)));
            colleagues.push((connections.clone(), handover));
            let (shared, phases) = (shared.clone(), phase.subscribe());
            let (started, outcome) = std::sync::mpsc::channel();
            std::thread::Builder::new()
                .name(format!("worker-{number}"))
                .spawn(move || {
                    match tokio::runtime::Builder::new_current_thread()
                        .enable_all()
                        .build_local(Default::default())
                    {
                        Err(error) => drop(started.send(Err(error))),
                        Ok(runtime) => runtime.block_on(async {
                            let view = RefCell::new(View::new(&shared, &[]));
                            let worker = Rc::new(Worker {
                                shared,
                                view,
                                phase: Phase::Serving.into(),
                                told: RefCell::default(),
                                connections,
                            });
                            let accept = |(listener, colleagues)| {
                                tokio::task::spawn_local(worker.clone().accept(
                                    tokio::net::TcpListener::from_std(listener)?,
                                    colleagues,
                                    phases.clone(),
                                ));
                                Ok(())
                            };
                            let _ = started.send(accepting.map_or(Ok(()), accept));
                            worker.run(inbox, phases).await;
                        }),
                    }
                })?;
            outcome.recv().map_err(io::Error::other)??;
        }
        Ok(Self { phase })
    }

    pub fn enter(&self, phase: Phase) {
        self.phase.send_replace(phase);
    }
}

impl Worker {
    pub fn view(&self) -> Rc<View> {
        let mut view = self.view.borrow_mut();
        if view.version != self.shared.version() {
            *view = View::new(&self.shared, &view.pools);
        }
        view.clone()
    }

    pub fn phase(&self) -> Phase {
        self.phase.get()
    }

    pub fn tell_of_phases(self: &Rc<Self>, task: Waker) -> Told {
        Told(self.clone(), self.told.borrow_mut().insert(task))
    }

    async fn run(
        self: Rc<Self>,
        mut inbox: mpsc::Receiver<Accepted>,
        mut phases: watch::Receiver<Phase>,
    ) {
        let mut sweeps = tokio::time::interval(Duration::from_secs(1));
        loop {
            tokio::select! {
                Some((stream, address)) = inbox.recv() => self.serve(TcpStream::from_std(stream), address),
                Ok(()) = phases.changed() => {
                    self.phase.set(*phases.borrow());
                    self.told.borrow().iter().for_each(|(_, task)| task.wake_by_ref());
                }
                _ = sweeps.tick() => {
                    let view = self.view();
                    view.pools.iter().zip(&view.plan.upstreams).for_each(|(pool, upstream)| pool.sweep(upstream.config.idle_timeout.0));
                }
            }
        }
    }

    /// The connection has been counted already.
    fn serve(self: &Rc<Self>, stream: io::Result<TcpStream>, address: SocketAddr) {
        let seat = Seat {
            worker: self.clone(),
        };
        if let Ok(stream) = stream {
            tokio::task::spawn_local(client::serve(stream, address.ip(), seat));
        }
    }

    async fn accept(
        self: Rc<Self>,
        listener: tokio::net::TcpListener,
        colleagues: Vec<Colleague>,
        mut phases: watch::Receiver<Phase>,
    ) {
        static ERRORS: Seldom = Seldom::new();
        loop {
            tokio::select! {
                biased;
                Ok(()) = phases.changed() => break,
                accepted = listener.accept() => match accepted {
                    Ok((stream, address)) => self.assign(stream, address, &colleagues),
                    Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                    Err(error) => {
                        self.shared.hit(Limit::AcceptError);
                        if let Some(unlogged) = ERRORS.permits() {
                            tracing::error!(%error, unlogged, "cannot accept a connection");
                        }
                        tokio::time::sleep(Duration::from_millis(50)).await;
                    }
                },
            }
        }
        // Closing the listener would reset those that the kernel has accepted already.
        let Ok(listener) = listener.into_std() else {
            return;
        };
        for (stream, address) in std::iter::from_fn(|| listener.accept().ok()).take(HANDOVER) {
            if let Ok(stream) = stream
                .set_nonblocking(true)
                .and_then(|()| TcpStream::from_std(stream))
            {
                self.assign(stream, address, &colleagues);
            }
        }
    }

    fn assign(self: &Rc<Self>, stream: TcpStream, address: SocketAddr, colleagues: &[Colleague]) {
        let plan = &self.view().plan;
        if self.shared.connections.load(Relaxed) >= plan.max_connections {
            self.shared.hit(Limit::Connections);
            if let (None, Ok(mut stream)) = (&plan.tls, stream.into_std()) {
                // Reading the request, if it has come, keeps the close from being a reset.
                let _ = (
                    io::Read::read(&mut stream, &mut [0; 4096]),
                    io::Write::write(&mut stream, FULL),
                );
            }
            return;
        }
        self.shared.connections.fetch_add(1, Relaxed);
        let lighter = colleagues
            .iter()
            .min_by_key(|(count, _)| count.load(Relaxed));
        if let Some((count, handover)) =
            lighter.filter(|(count, _)| count.load(Relaxed) < self.connections.load(Relaxed))
            && let Ok(place) = handover.try_reserve()
        {
            match stream.into_std() {
                Ok(stream) => {
                    count.fetch_add(1, Relaxed);
                    place.send((stream, address));
                }
                Err(_) => drop(self.shared.connections.fetch_sub(1, Relaxed)),
            }
            return;
        }
        self.connections.fetch_add(1, Relaxed);
        self.serve(Ok(stream), address);
    }
}
