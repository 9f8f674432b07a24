//! Large bodies, and then ten minutes of fivefold overload with faults.
//! `cargo bench --bench soak [-- MINUTES]`

#[path = "../tests/support/mod.rs"]
mod support;

use std::time::Duration;

use support::*;
use tokio::io::AsyncReadExt;

const GIB: usize = 1 << 30;
const WORKERS: usize = 4;
const SERVICE: f64 = 0.02;

async fn upload(proxy: &Spillway, path: &str, bytes: usize) -> Reply {
    let mut wire = Wire::asking(proxy.address, &post(path, bytes, "")).await;
    for _ in 0..bytes >> 16 {
        wire.send([b'x'; 1 << 16]).await;
    }
    wire.reply().await
}

async fn large_bodies() {
    let mock = Mock::start();
    let proxy = Spillway::start(&app(&mock, "")).await;
    proxy.get("/").await;
    let before = proxy.process.kibibytes("VmRSS");
    assert_eq!(upload(&proxy, "/", GIB).await.text(), GIB.to_string());
    let mut wire = proxy.send(&format!("/bytes/{GIB}")).await;
    let mut received = 0;
    wire.head().await.unwrap();
    while let length @ 1.. = u64::from_str_radix(&wire.line().await.unwrap(), 16).unwrap() {
        received += tokio::io::copy(&mut (&mut wire.0).take(length), &mut tokio::io::sink())
            .await
            .unwrap();
        wire.line().await.unwrap();
    }
    let added = (proxy.process.kibibytes("VmHWM") - before) / 1024.0;
    println!("1 GiB up and 1 GiB down added {added:.1} MiB");
    assert_eq!(received, GIB as u64);
    assert!(added < 20.0, "memory grew by {added:.1} MiB");
}

/// Fifty uploads are admitted together, and offer 25 times the buffer to a slow service.
async fn full_buffer() {
    let mock = Mock::start();
    let proxy = Spillway::start(&app(
        &mock,
        "concurrency = 4\nearly_discard = { threshold = '16MiB', buffer = '16MiB' }",
    ))
    .await;
    proxy.get("/").await;
    let before = proxy.process.kibibytes("VmRSS");
    let mut uploads = tokio::task::JoinSet::new();
    for _ in 0..50 {
        let mut wire = Wire::asking(proxy.address, &post("/drain/100000000", 8 << 20, "")).await;
        uploads.spawn(async move {
            pause(300).await;
            wire.send(vec![0; 8 << 20]).await;
            assert_eq!(wire.reply().await.status, 200);
        });
    }
    uploads.join_all().await;
    let overhead = (proxy.process.kibibytes("VmHWM") - before - 16.0 * 1024.0) / 50.0;
    println!("a full buffer of 16 MiB cost {overhead:.0} KiB more for each of 50 uploads");
    assert!(overhead < 512.0, "an overhead of {overhead:.0}");
}

fn config(upstream: std::net::SocketAddr, round: u64) -> String {
    let limit = if round.is_multiple_of(3) {
        "'auto'"
    } else {
        "4"
    };
    let controls = "patience = '1s'\nresponse_timeout = '2s'\n\
                    hysteresis = { onset = 20, abatement = 8, throttle = 'auto' }\n\
                    quota.rate = 2000";
    app(
        upstream,
        &format!(
            "concurrency = {limit}\n{controls}\n\
             token_bank = {{ rate = {}, bank = 20, buffer = 20 }}",
            300 + round % 7 * 40
        ),
    )
}

/// In each round of 30 seconds the upstream is killed, restarted and hung, and there are six
/// reloads, one of a broken file.
async fn soak(rounds: u64) {
    let mut mock = Mock::pool(WORKERS, SERVICE, 0.8);
    let address = mock.address;
    let proxy = Spillway::start(&config(address, 0)).await;
    let mut sent = 0;
    let mut memory = Vec::new();
    for round in 0..rounds {
        let faults = async {
            pause(6000).await;
            drop(mock);
            pause(3000).await;
            let restarted = Mock::at(address, None);
            restarted.staff(WORKERS, SERVICE, 0.8);
            pause(8000).await;
            let hung = restarted.state.workers.acquire_many(WORKERS as u32).await;
            pause(5000).await;
            drop(hung);
            restarted
        };
        let reloads = async {
            for turn in 0..6 {
                pause(4500).await;
                proxy
                    .reload(&if turn == 2 {
                        "broken =".into()
                    } else {
                        config(address, 6 * round + turn)
                    })
                    .await;
            }
        };
        let staying = Load {
            seed: round,
            ..Load::new(30.0, 900.0)
        };
        let vanishing = Load {
            seed: rounds + round,
            leave_after: Duration::from_millis(25),
            ..Load::new(30.0, 100.0)
        };
        let (restarted, (), stayed, vanished) = tokio::join!(
            faults,
            reloads,
            staying.offer(proxy.address),
            vanishing.offer(proxy.address)
        );
        mock = restarted;
        assert!(
            stayed
                .iter()
                .all(|shot| matches!(shot.fate, Fate::Answered(_))),
            "a client that stayed got no answer"
        );
        let shots = [stayed, vanished].concat();
        sent += shots
            .iter()
            .filter(|shot| shot.fate != Fate::Unsent)
            .count();
        memory.push(proxy.process.kibibytes("VmRSS") / 1024.0);
        println!(
            "{:>4} s: {sent} sent, {:.0}% served, {:.1} MiB",
            30 * (round + 1),
            100.0 * share(&shots, Shot::served),
            memory[round as usize]
        );
    }
    proxy.comes_to_rest().await;
    proxy.reaches("connections", 0).await;
    proxy.reaches("congestion_level", 0).await;
    let scrape = proxy.scrape().await;
    let outcomes = [
        "served",
        "failed",
        "abandoned",
        "throttled",
        "no_token",
        "expired",
    ];
    println!(
        "{:?}",
        outcomes.map(|outcome| (outcome, scrape.get(&format!("requests_total {outcome}"))))
    );
    assert_eq!(scrape.get("requests_total"), sent as f64);
    // The window is full after two rounds, so the second quarter of the run is the baseline for the
    // last.
    let mean = |quarter: usize| {
        memory[quarter * memory.len() / 4..(quarter + 1) * memory.len() / 4]
            .iter()
            .sum::<f64>()
            / (memory.len() / 4) as f64
    };
    println!(
        "every gauge is 0 and the outcomes add up; memory went from {:.1} to {:.1} MiB",
        mean(1),
        mean(3)
    );
    assert!(
        mean(3) < 1.1 * mean(1),
        "memory grew from {:.0} to {:.0}",
        mean(1),
        mean(3)
    );
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let minutes: u64 = std::env::args()
        .find_map(|word| word.parse().ok())
        .unwrap_or(10);
    large_bodies().await;
    full_buffer().await;
    soak(minutes.div_ceil(2).max(1) * 4).await;
}
