//! The defaults, in front of gunicorn: Spillway is given the upstream's URL and no numbers.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::Range;
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;
use serde::Deserialize;
use tokio::sync::Mutex;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use crate::support::*;

/// Each of these tests can fill a core, so they take turns.
static TURN: Mutex<()> = Mutex::const_new(());

/// Serves `wsgi_app.py`.
struct Gunicorn {
    process: Process,
    address: SocketAddr,
}

impl Gunicorn {
    async fn with_sync_workers(workers: usize) -> Self {
        Self::start(workers, &["--worker-class", "sync"]).await
    }

    async fn with_threads(threads: usize) -> Self {
        Self::start(
            1,
            &[
                "--worker-class",
                "gthread",
                "--threads",
                &threads.to_string(),
            ],
        )
        .await
    }

    async fn start(workers: usize, flags: &[&str]) -> Self {
        let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
        let ready_folder = tempfile::tempdir().unwrap();
        let mut command = Command::new("gunicorn");
        command
            .args([
                "--bind",
                &address.to_string(),
                "--workers",
                &workers.to_string(),
            ])
            .args(["--graceful-timeout", "0", "--no-control-socket"])
            .args(flags)
            .args(["--pythonpath", "tests/programs", "wsgi_app:application"])
            .env("READY_FOLDER", ready_folder.path());
        let process = Process::serving(&mut command, address.port()).await;
        let gunicorn = Self { process, address };
        // It listens before it has any worker.
        eventually("every worker is ready", async || {
            ready_folder.path().read_dir().unwrap().count() == workers
        })
        .await;
        gunicorn
    }

    /// The `/compute` requests that a lone worker answers in a second of CPU time. By the clock, a
    /// busy machine would measure less, and a surge sized by that would be no overload once the
    /// machine fell quiet.
    async fn capacity(&self) -> f64 {
        const REQUESTS: u32 = 100;
        let before = self.cpu_seconds().await;
        for _ in 0..REQUESTS {
            assert_eq!(get(self.address, "/compute").await.status, 200);
        }
        f64::from(REQUESTS) / (self.cpu_seconds().await - before)
    }

    async fn cpu_seconds(&self) -> f64 {
        get(self.address, "/cpu-seconds")
            .await
            .text()
            .parse()
            .unwrap()
    }
}

impl Drop for Gunicorn {
    /// Killed outright, it would leave its workers running.
    fn drop(&mut self) {
        self.process.signal(Signal::TERM);
        let _ = self.process.0.wait();
    }
}

/// Spillway's own count of the requests that it did not serve, by series.
async fn unserved(proxy: &Spillway) -> BTreeMap<String, f64> {
    let scrape = proxy.scrape().await;
    scrape
        .samples()
        .filter(|(series, _)| {
            series.starts_with("spillway_requests_total{") && !series.contains("outcome=\"served\"")
        })
        .filter(|&(_, count)| count > 0.0)
        .map(|(series, count)| (series.to_owned(), count))
        .collect()
}

fn sent_during(shots: &[Shot], seconds: Range<f64>) -> impl Iterator<Item = &Shot> {
    shots.iter().filter(move |shot| seconds.contains(&shot.at))
}

/// Requests served a second, of those sent during `seconds`.
fn goodput(shots: &[Shot], seconds: Range<f64>) -> f64 {
    let duration = seconds.end - seconds.start;
    sent_during(shots, seconds)
        .filter(|shot| shot.served())
        .count() as f64
        / duration
}

#[track_caller]
fn assert_undisturbed(shots: &[Shot], seconds: Range<f64>) {
    let sent = sent_during(shots, seconds.clone()).count();
    let refused = sent_during(shots, seconds.clone())
        .filter(|shot| shot.refused())
        .count();
    let served_share = share(sent_during(shots, seconds.clone()), Shot::served);
    assert_eq!(
        refused, 0,
        "refused, of the {sent} requests in seconds {seconds:?}"
    );
    assert!(
        served_share >= 0.9,
        "a share of {served_share:.2} was served, of {sent} requests in seconds {seconds:?}"
    );
}

#[tokio::test]
async fn bursts_at_light_load_on_sync_workers_are_never_refused() {
    const BURSTS: usize = 40;
    const BURST_SIZE: usize = 30;
    // 120 requests a second, where eight workers at 20 ms can answer 400.
    const DURATION_MILLIS: u64 = 10_000;

    let _turn = TURN.lock().await;
    let gunicorn = Gunicorn::with_sync_workers(8).await;
    let proxy = Spillway::start(&app(gunicorn.address, "")).await;

    // Bursts come at random times, so some overlap. Evenly spaced, they would never take the limit
    // past 32.
    let mut random = fastrand::Rng::with_seed(1);
    let mut clients = JoinSet::new();
    let address = proxy.address;
    let start = Instant::now();
    for _ in 0..BURSTS {
        let due = start + Duration::from_millis(random.u64(..DURATION_MILLIS));
        for _ in 0..BURST_SIZE {
            clients.spawn(async move {
                sleep_until(due).await;
                get(address, "/sleep").await
            });
        }
    }
    let replies = clients.join_all().await;

    let mut answers = BTreeMap::new();
    for reply in &replies {
        *answers.entry((reply.status, reply.outcome())).or_insert(0) += 1;
    }
    assert_eq!(
        answers,
        BTreeMap::from([((200, "served"), BURSTS * BURST_SIZE)])
    );
}

#[tokio::test]
async fn cpu_bound_threads_keep_their_goodput_in_a_surge_and_light_traffic_is_never_refused() {
    const LIGHT_SECONDS: f64 = 4.0;
    const SURGE_SECONDS: f64 = 12.0;
    const RECOVERY_SECONDS: f64 = 3.0;

    let _turn = TURN.lock().await;
    let gunicorn = Gunicorn::with_threads(64).await;
    let capacity = gunicorn.capacity().await;
    let light_rate = 0.15 * capacity;
    let surge_phase = (SURGE_SECONDS, 3.0 * capacity);
    // A connection for each client: requests on kept ones would overtake those that gunicorn has
    // yet to accept.
    let load = |phases| Load {
        phases,
        paths: &["/compute"],
        leave_after: Duration::from_secs(1),
        keep_alive: false,
        seed: 1,
    };

    let proxy = Spillway::start(&app(gunicorn.address, "")).await;
    let phases = vec![
        (LIGHT_SECONDS, light_rate),
        surge_phase,
        (RECOVERY_SECONDS + LIGHT_SECONDS, light_rate),
    ];
    let shots = load(phases).offer(proxy.address).await;
    proxy.comes_to_rest().await;
    // The bare run comes last, because it leaves gunicorn with a long backlog.
    let bare_shots = load(vec![surge_phase]).offer(gunicorn.address).await;

    let surge_end = LIGHT_SECONDS + SURGE_SECONDS;
    let proxied = goodput(&shots, LIGHT_SECONDS..surge_end);
    let bare = goodput(&bare_shots, 0.0..SURGE_SECONDS);
    println!(
        "requests a second: capacity {capacity:.1}, goodput {proxied:.1}, bare goodput {bare:.1}"
    );
    assert_undisturbed(&shots, 0.0..LIGHT_SECONDS);
    assert!(
        proxied > 3.0 * bare,
        "goodput was {proxied:.1} a second, against {bare:.1} bare"
    );
    // Bare goodput can be so near zero that a multiple of it proves nothing.
    assert!(
        proxied > 0.2 * capacity,
        "goodput was {proxied:.1} a second, of a capacity of {capacity:.1}"
    );
    assert_undisturbed(&shots, surge_end + RECOVERY_SECONDS..f64::INFINITY);
}

/// What `gallery_page.py` saw in one load of the page.
#[derive(Deserialize)]
struct Visit {
    images: usize,
    protocols: Vec<String>,
}

#[tokio::test]
async fn chromium_loads_every_image_of_a_page_over_http2_without_a_refusal() {
    // The images on each page visited. Small pages come first, so that the large ones meet a limit
    // that has seen the upstream both calm and crowded. From cold, it would double to 64 and never
    // be reached again.
    const PAGES: [usize; 13] = [6, 6, 30, 60, 60, 60, 60, 60, 60, 60, 60, 60, 60];

    let _turn = TURN.lock().await;
    let gunicorn = Gunicorn::with_sync_workers(8).await;
    let certificates = Certificates::issue();
    let proxy = Spillway::start(&app(gunicorn.address, &certificates.table())).await;

    let urls = PAGES.map(|images| format!("https://{}/gallery/{images}", proxy.address));
    let mut arguments = vec!["tests/programs/gallery_page.py"];
    arguments.extend(urls.iter().map(String::as_str));
    let printed = run("python3", &arguments).await.text();
    let visits: Vec<Visit> = serde_json::from_str(&printed).unwrap();
    proxy.comes_to_rest().await;

    for visit in &visits {
        assert_eq!(visit.protocols, ["h2"]);
    }
    let requests = proxy.scrape().await.get("requests_total");
    let expected_requests: usize = PAGES.iter().map(|images| 1 + images).sum();
    assert_eq!(
        requests, expected_requests as f64,
        "each visit asks for the page and every image afresh"
    );
    let loaded: Vec<usize> = visits.iter().map(|visit| visit.images).collect();
    assert_eq!(
        unserved(&proxy).await,
        BTreeMap::new(),
        "images loaded in each visit: {loaded:?}"
    );
    assert_eq!(loaded, PAGES);
}
