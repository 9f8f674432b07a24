//! Validate, then commit.

use std::hash::{BuildHasher, RandomState};
use std::io::Read;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sd_notify::NotifyState;

use super::{Daemon, chores};
use crate::config::{Config, Source};

const WATCH_EVERY: Duration = Duration::from_millis(250);

impl Daemon {
    pub(super) async fn reopen_access_log(&self) {
        let plan = self.board.shared.plan();
        let reopened = tokio::task::spawn_blocking(move || plan.reopen_access_log()).await;
        if let Ok(Err(error)) = reopened {
            tracing::error!(
                error,
                "cannot reopen the access log; still writing to the old file"
            );
        }
    }

    pub(super) async fn reload(&mut self, source: &Source) {
        let _ = NotifyState::monotonic_usec_now()
            .and_then(|now| sd_notify::notify(&[NotifyState::Reloading, now]));
        // A rotation must not depend on the state of the configuration file.
        self.reopen_access_log().await;
        let (source, old, resolver, listen) = (
            source.clone(),
            self.board.shared.plan(),
            self.resolver,
            self.listen,
        );
        let prepared = tokio::task::spawn_blocking(move || {
            let mut config = source.load()?;
            super::refuse_loops(&config, listen)?;
            let held_back = keep_fixed_keys(&mut config, &old.config);
            Ok((super::prepare(config, Some(&old), resolver)?, held_back))
        });
        let prepared = prepared
            .await
            .unwrap_or_else(|error| Err(error.to_string()));
        self.board
            .last_reload_failed
            .store(prepared.is_err(), Relaxed);
        match prepared {
            Ok((plan, held_back)) => {
                self.board.shared.commit(plan);
                self.chores = chores::for_plan(&self.board, self.resolver);
                self.board
                    .restart_needed
                    .store(!held_back.is_empty(), Relaxed);
                self.board.reloads.fetch_add(1, Relaxed);
                held_back.into_iter().for_each(|key| {
                    tracing::warn!(
                        key,
                        "this key needs a restart, and keeps its old value until then"
                    )
                });
                tracing::info!("configuration reloaded");
            }
            Err(error) => {
                self.board.failed_reloads.fetch_add(1, Relaxed);
                tracing::error!(error, "reload failed; nothing has changed");
            }
        }
        let _ = sd_notify::notify(&[NotifyState::Ready]);
    }
}

/// Puts back the keys that only a restart can change, and names those that differed.
fn keep_fixed_keys(new: &mut Config, old: &Config) -> Vec<&'static str> {
    fn keep<T: Copy + PartialEq>(key: &'static str, new: &mut T, old: T) -> Option<&'static str> {
        (std::mem::replace(new, old) != old).then_some(key)
    }
    let keys = [
        keep("server.listen", &mut new.server.listen, old.server.listen),
        keep(
            "server.threads",
            &mut new.server.threads,
            old.server.threads,
        ),
        keep("admin.listen", &mut new.admin.listen, old.admin.listen),
        keep("log.format", &mut new.log.format, old.log.format),
        keep("log.level", &mut new.log.level, old.log.level),
    ];
    keys.into_iter().flatten().collect()
}

/// Watches the contents of the configuration and its certificates, and not their directory entries. So it sees a write in
/// place, a rename and a swapped symlink alike, on any file system.
pub struct Watcher {
    files: Vec<PathBuf>,
    hasher: RandomState,
    loaded: u64,
}

impl Watcher {
    pub fn new(source: &Source, config: &Config) -> Self {
        let mut watcher = Self {
            files: Vec::new(),
            hasher: RandomState::new(),
            loaded: 0,
        };
        watcher.follow(source, config);
        watcher
    }

    /// Takes up the files that a new configuration names.
    pub fn follow(&mut self, source: &Source, config: &Config) {
        let files: Vec<PathBuf> = source
            .file
            .iter()
            .cloned()
            .chain(config.clone().certificates().map(|path| path.clone()))
            .collect();
        if files != self.files {
            self.files = files;
            self.loaded = self.contents();
        }
    }

    fn contents(&self) -> u64 {
        let read = |path| {
            let mut bytes = Vec::new();
            std::fs::File::open(path)
                .and_then(|file| file.take(4 << 20).read_to_end(&mut bytes))
                .ok()
                .map(|_| bytes)
        };
        self.hasher
            .hash_one(self.files.iter().map(read).collect::<Vec<_>>())
    }
}

/// Ends when the files have changed and then stood still, so that a half-written one is not loaded.
pub(crate) async fn changed(watcher: &mut Option<Watcher>) {
    let Some(watcher) = watcher else {
        return std::future::pending().await;
    };
    let mut last = watcher.loaded;
    loop {
        tokio::time::sleep(WATCH_EVERY).await;
        let now = watcher.contents();
        if std::mem::replace(&mut last, now) == now && now != watcher.loaded {
            return watcher.loaded = now;
        }
    }
}
