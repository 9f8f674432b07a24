//! Lines for a log, written by a thread of their own so that a slow disk or a full pipe never holds
//! up a request.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// Past this many unwritten bytes, lines are dropped and counted.
const BACKLOG: usize = 8 << 20;
/// Lines gather for this long, so that a busy log costs few system calls.
const GATHER: Duration = Duration::from_millis(10);

static DROPPED: AtomicU64 = AtomicU64::new(0);

type Target = Box<dyn Write + Send>;

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    /// Takes the present target's place before the next write.
    next_target: Option<Target>,
    writing: bool,
    closed: bool,
}

pub struct Sink(Arc<(Mutex<Queue>, Condvar)>);

impl Sink {
    pub fn new(target: impl Write + Send + 'static) -> io::Result<Self> {
        let shared = Arc::new((Mutex::new(Queue::default()), Condvar::new()));
        let sink = Self(shared.clone());
        std::thread::Builder::new()
            .name("log".into())
            .spawn(move || write_until_closed(&shared.0, &shared.1, Box::new(target)))?;
        Ok(sink)
    }

    /// Closes the present target. Every line that is not yet written goes to this one.
    pub fn redirect(&self, target: impl Write + Send + 'static) {
        self.0.0.lock().next_target = Some(Box::new(target));
        self.0.1.notify_one();
    }

    pub fn push(&self, line: &[u8]) {
        let mut queue = self.0.0.lock();
        if queue.bytes.len() + line.len() > BACKLOG {
            DROPPED.fetch_add(1, Relaxed);
        } else {
            queue.bytes.extend_from_slice(line);
            self.0.1.notify_one();
        }
    }

    /// Waits a moment for what is queued to be written.
    pub fn settle(&self) {
        let give_up = Instant::now() + Duration::from_millis(200);
        let pending = |queue: &Queue| queue.writing || !queue.bytes.is_empty();
        while pending(&self.0.0.lock()) && Instant::now() < give_up {
            std::thread::sleep(GATHER / 5);
        }
    }

    /// Lines that any sink has failed to write.
    pub fn dropped() -> u64 {
        DROPPED.load(Relaxed)
    }
}

fn write_until_closed(queue: &Mutex<Queue>, changed: &Condvar, mut target: Target) {
    let mut batch = Vec::new();
    loop {
        let mut queue = queue.lock();
        queue.writing = false;
        changed.wait_while(&mut queue, |queue| {
            queue.bytes.is_empty() && queue.next_target.is_none() && !queue.closed
        });
        if queue.bytes.is_empty() && queue.closed {
            return;
        }
        std::mem::swap(&mut batch, &mut queue.bytes);
        let next_target = queue.next_target.take();
        queue.writing = true;
        drop(queue);
        if let Some(next_target) = next_target {
            target = next_target;
        }
        let written = target.write_all(&batch).and_then(|()| target.flush());
        if written.is_err() {
            DROPPED.fetch_add(memchr::memchr_iter(b'\n', &batch).count() as u64, Relaxed);
        }
        batch.clear();
        std::thread::sleep(GATHER);
    }
}

impl Drop for Sink {
    fn drop(&mut self) {
        self.0.0.lock().closed = true;
        self.0.1.notify_one();
    }
}

impl Write for &Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
