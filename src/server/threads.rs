//! Starts the worker threads, which run until the process ends.

use std::io;
use std::net::TcpListener;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::sync::{mpsc, watch};

use super::accept::{Accepted, Acceptor, MAX_HANDOVERS, OtherWorker};
use super::serve;
use super::service::Handler;
use super::state::ServerState;
use super::worker::{Phase, Worker};

const TICK: Duration = Duration::from_secs(1);

pub struct Workers {
    phase: watch::Sender<Phase>,
}

/// What one thread starts with.
struct Thread {
    state: Arc<ServerState>,
    connections: Arc<AtomicU32>,
    inbox: mpsc::Receiver<Accepted>,
    phases: watch::Receiver<Phase>,
    /// Only for the first thread, which accepts for all.
    accepting: Option<(TcpListener, Vec<OtherWorker>)>,
    inherited: bool,
}

impl Workers {
    /// Each thread calls `new_handler` once. An `inherited` listener is one that another process,
    /// such as systemd, holds too.
    pub fn start<H: Handler>(
        state: &Arc<ServerState>,
        listener: TcpListener,
        inherited: bool,
        new_handler: impl Fn() -> H + Clone + Send + 'static,
    ) -> io::Result<Self> {
        let phase = watch::Sender::new(Phase::Serving);
        let mut listener = Some(listener);
        let mut others = Vec::new();
        for number in (0..state.settings().config.threads).rev() {
            let (handover, inbox) = mpsc::channel(MAX_HANDOVERS);
            let listener = listener.take_if(|_| number == 0);
            let thread = Thread {
                state: state.clone(),
                connections: Arc::default(),
                inbox,
                phases: phase.subscribe(),
                accepting: listener.map(|listener| (listener, std::mem::take(&mut others))),
                inherited,
            };
            others.push(OtherWorker {
                connections: thread.connections.clone(),
                handover,
            });
            thread.spawn(number, new_handler.clone())?;
        }
        Ok(Self { phase })
    }

    pub fn enter(&self, phase: Phase) {
        self.phase.send_replace(phase);
    }
}

impl Thread {
    /// Returns once the thread is serving, or has failed to start.
    fn spawn<H: Handler>(
        mut self,
        number: u32,
        new_handler: impl Fn() -> H + Send + 'static,
    ) -> io::Result<()> {
        let (started, outcome) = std::sync::mpsc::channel();
        let main = move || {
            let mut builder = tokio::runtime::Builder::new_current_thread();
            match builder.enable_all().build_local(Default::default()) {
                Err(error) => drop(started.send(Err(error))),
                Ok(runtime) => runtime.block_on(async {
                    let worker = Worker::new(self.state.clone(), self.connections.clone());
                    let handler = Rc::new(new_handler());
                    let _ = started.send(self.start_accepting(&worker, &handler));
                    self.run(&worker, &handler).await;
                }),
            }
        };
        std::thread::Builder::new()
            .name(format!("worker-{number}"))
            .spawn(main)?;
        outcome.recv().map_err(io::Error::other)?
    }

    fn start_accepting<H: Handler>(
        &mut self,
        worker: &Rc<Worker>,
        handler: &Rc<H>,
    ) -> io::Result<()> {
        if let Some((listener, others)) = self.accepting.take() {
            let listener = tokio::net::TcpListener::from_std(listener)?;
            let acceptor = Acceptor {
                worker: worker.clone(),
                handler: handler.clone(),
                others,
            };
            tokio::task::spawn_local(acceptor.run(listener, self.inherited, self.phases.clone()));
        }
        Ok(())
    }

    async fn run<H: Handler>(mut self, worker: &Rc<Worker>, handler: &Rc<H>) {
        let mut ticks = tokio::time::interval(TICK);
        loop {
            tokio::select! {
                Some((stream, address)) = self.inbox.recv() => {
                    serve::spawn(TcpStream::from_std(stream), address, worker, handler);
                }
                Ok(()) = self.phases.changed() => worker.enter(*self.phases.borrow()),
                _ = ticks.tick() => handler.tick(),
            }
        }
    }
}
