//! What a request and an idle connection cost, beside the peers.
//! `cargo bench --bench cost [-- forwarding|chunked|posting|refusing|memory|threads]`
//!
//! The proxy has core 1 to itself. wrk, with 64 connections, and the upstream share core 0.

mod peers;
#[path = "../tests/support/mod.rs"]
mod support;

use peers::{Peer, median, wanted};
use support::*;

const ROUNDS: usize = 31;
const IDLE_CONNECTIONS: usize = 5000;
const AMPLE: &str = "10000000";

type Contender = (&'static str, &'static str, &'static str);

const FORWARDING: [Contender; 4] = [
    ("Spillway", "spillway-cost.toml", AMPLE),
    ("nginx", "nginx-proxy.conf", ""),
    ("HAProxy", "haproxy-cost.cfg", ""),
    ("Envoy", "envoy-proxy.yaml", "true"),
];
const REFUSING: [Contender; 2] = [
    ("Spillway", "spillway-cost.toml", "0.01"),
    ("nginx", "nginx-proxy.conf", "limit_req zone=closed;"),
];

/// The proxy's CPU time a request in microseconds, and requests a second.
type Measured = (f64, f64);

async fn round(peer: &Peer, cores: &str, kind: &str) -> Measured {
    let url = format!(
        "http://{}/{}",
        peer.address,
        if kind == "chunked" { kind } else { "" }
    );
    let before = peer.process.cpu_seconds();
    let script: &[&str] = if kind == "posting" {
        &["-s", "benches/peers/post.lua"]
    } else {
        &[]
    };
    let report = run(
        "taskset",
        &[&["-c", cores, "wrk", "-t1", "-c64", "-d1s", &url], script].concat(),
    )
    .await
    .text();
    let spent = peer.process.cpu_seconds() - before;
    let number = |line: &str, word: usize| {
        report
            .lines()
            .find(|text| text.contains(line))?
            .split_whitespace()
            .nth(word)?
            .parse::<f64>()
            .ok()
    };
    let requests = number("requests in", 0).unwrap();
    let refused = number("Non-2xx", 4).unwrap_or(0.0);
    assert!(!report.contains("Socket errors"), "{report}");
    if kind == "refusing" {
        assert!(refused > 0.98 * requests, "{report}");
    } else {
        assert_eq!(refused, 0.0, "{report}");
    }
    (spent / requests * 1e6, number("Requests/sec", 1).unwrap())
}

/// Returns the median over rounds of Spillway's cost over the best peer's.
async fn compare(title: &str, contenders: &[Contender], upstream: u16) -> f64 {
    let mut peers = Vec::new();
    for (_, file, setting) in contenders {
        peers.push(peers::start(file, upstream, setting, "1").await);
        round(peers.last().unwrap(), "0", title).await;
    }
    let mut rounds = vec![vec![(0.0, 0.0); peers.len()]; ROUNDS];
    for (number, results) in rounds.iter_mut().enumerate() {
        // Shuffled, because a proxy's cost depends a little on which one ran before it.
        let mut turns: Vec<usize> = (0..peers.len()).collect();
        fastrand::Rng::with_seed(number as u64).shuffle(&mut turns);
        for turn in turns {
            results[turn] = round(&peers[turn], "0", title).await;
        }
    }
    let over_rounds = |value: &dyn Fn(&[Measured]) -> f64| {
        median(rounds.iter().map(|results| value(results)).collect())
    };
    for (index, (name, ..)) in contenders.iter().enumerate() {
        println!(
            "{title}: {name:<9}{:>6.2} µs a request, {:>7.0} a second",
            over_rounds(&|all| all[index].0),
            over_rounds(&|all| all[index].1)
        );
    }
    let ratio = (1..peers.len())
        .map(|peer| over_rounds(&|all| all[0].0 / all[peer].0))
        .fold(0.0, f64::max);
    println!("{title}: Spillway costs {ratio:.2} times the best peer");
    ratio
}

/// In KiB, for connections that have each had one request.
async fn idle_memory((name, file, setting): Contender, upstream: u16) -> f64 {
    let peer = peers::start(file, upstream, setting, "1").await;
    get(peer.address, "/").await;
    let before = peer.process.kibibytes("VmRSS");
    let mut idle = Vec::new();
    for _ in 0..IDLE_CONNECTIONS {
        let mut wire = Wire::asking(peer.address, "GET / HTTP/1.1\r\nhost: test\r\n\r\n").await;
        assert_eq!(wire.reply().await.status, 200);
        idle.push(wire);
    }
    pause(3000).await;
    let each = (peer.process.kibibytes("VmRSS") - before) / IDLE_CONNECTIONS as f64;
    println!("memory: {name:<9}{each:>6.2} KiB an idle connection");
    each
}

/// Throughput with two threads over that with one, with everything free to use both cores.
async fn two_threads(upstream: u16) -> f64 {
    let mut peers = Vec::new();
    for threads in ["1", "2"] {
        peers.push(peers::start("spillway-threads.toml", upstream, threads, "0,1").await);
    }
    let mut ratios = Vec::new();
    for _ in 0..ROUNDS {
        let one = round(&peers[0], "0,1", "forwarding").await.1;
        ratios.push(round(&peers[1], "0,1", "forwarding").await.1 / one);
    }
    let ratio = median(ratios);
    println!("threads: two give {ratio:.2} times the throughput of one");
    ratio
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let mut files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    files.current = files.maximum;
    rustix::process::setrlimit(rustix::process::Resource::Nofile, files).unwrap();
    let upstream = peers::start("nginx-upstream.conf", 0, &"x".repeat(1024), "0").await;
    let port = upstream.address.port();
    let mut met = true;
    met &= !wanted("forwarding") || compare("forwarding", &FORWARDING, port).await <= 1.10;
    for untargeted in ["chunked", "posting"]
        .into_iter()
        .filter(|kind| wanted(kind))
    {
        compare(untargeted, &FORWARDING, port).await;
    }
    met &= !wanted("refusing") || compare("refusing", &REFUSING, port).await <= 1.05;
    for contender in FORWARDING.into_iter().filter(|_| wanted("memory")) {
        met &= idle_memory(contender, port).await <= 20.0 || contender.0 != "Spillway";
    }
    // Three programs share two cores here, so the ratio moves by a few percent from run to run.
    met &= !wanted("threads") || two_threads(port).await >= 0.97;
    assert!(met, "a target was missed");
}
