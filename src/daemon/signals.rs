//! What each signal does. None that operators send to other proxies ends this one without a drain.

use std::io::{self, IsTerminal};

use rustix::process::Signal as Number;
use tokio::signal::unix::{Signal, SignalKind, signal};

/// A signal that leaves the daemon running.
pub enum Request {
    Reload,
    ReopenLog,
}

pub struct Signals {
    hangup: Signal,
    user1: Signal,
}

impl Signals {
    /// Call it inside a tokio runtime. From then on, these signals wait for [`Signals::next`].
    pub fn listen() -> io::Result<Self> {
        ignore(Number::USR2, "SIGUSR2")?;
        ignore(Number::ALARM, "SIGALRM")?;
        // HAProxy and gunicorn take these as commands. On a terminal they belong to job control.
        if !io::stdout().is_terminal() && !io::stderr().is_terminal() {
            ignore(Number::TTIN, "SIGTTIN")?;
            ignore(Number::TTOU, "SIGTTOU")?;
        }
        Ok(Self {
            hangup: signal(SignalKind::hangup())?,
            user1: signal(SignalKind::user_defined1())?,
        })
    }

    pub(crate) async fn next(&mut self) -> Request {
        tokio::select! {
            _ = self.hangup.recv() => Request::Reload,
            _ = self.user1.recv() => Request::ReopenLog,
        }
    }
}

/// Replaces the signal's default, which would end or suspend the process, with a warning.
fn ignore(number: Number, name: &'static str) -> io::Result<()> {
    let mut arrivals = signal(SignalKind::from_raw(number.as_raw()))?;
    tokio::spawn(async move {
        while arrivals.recv().await.is_some() {
            tracing::warn!(
                signal = name,
                "signal ignored; SIGHUP reloads, SIGUSR1 reopens the access log, SIGTERM stops"
            );
        }
    });
    Ok(())
}

/// The signals that begin a drain.
pub struct StopSignals {
    terminate: Signal,
    interrupt: Signal,
    /// nginx's graceful stop.
    quit: Signal,
}

impl StopSignals {
    pub fn listen() -> io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            quit: signal(SignalKind::quit())?,
        })
    }

    pub(crate) async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
            _ = self.quit.recv() => {}
        }
    }
}
