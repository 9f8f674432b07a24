//! What a request and an idle connection cost, beside nginx and HAProxy.
//! `cargo bench --bench cost [-- WORD...]` runs the cases with those words in their names, or
//! `latency`, or `memory`.
//!
//! The proxy has core 1 to itself. The clients and the upstream share core 0.

mod cases;
mod cpu;
mod grpc;
mod latency;
#[path = "../peers/mod.rs"]
mod peers;
#[path = "../../tests/support/mod.rs"]
mod support;

use cases::Contender;
use support::*;

const IDLE_CONNECTIONS: usize = 5000;
const MAX_IDLE_KIBIBYTES: f64 = 2.0;

/// In KiB, for connections that have each had one request.
async fn idle_memory(contender: &Contender, upstream: u16) -> f64 {
    let peer = contender.start(upstream).await;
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
    println!(
        "memory: {:<9}{each:>6.2} KiB an idle connection",
        contender.name
    );
    each
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let mut limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    limit.current = limit.maximum;
    rustix::process::setrlimit(rustix::process::Resource::Nofile, limit).unwrap();
    let own = std::process::id().to_string();
    run("taskset", &["-a", "-p", "-c", "0", &own]).await.text();

    let files = cases::write_files();
    let small = "x".repeat(1024);
    let folder = files.folder.path().to_str().unwrap();
    let cases = cases::all(folder);
    let names = cases.iter().map(|case| case.name);
    let picked = peers::picked(names.chain(["latency", "memory"]));
    let wanted = |name| picked.contains(&name);
    let blanks = [("SETTING", &small[..]), ("FILES", folder)];
    let upstream = peers::start("nginx-upstream.conf", 0, &blanks, "0").await;
    let (port, grpc_port) = (upstream.address.port(), grpc::start().await);

    let mut missed = Vec::new();
    for case in cases.iter().filter(|case| wanted(case.name)) {
        let ratio = cpu::compare(case, if case.is_grpc() { grpc_port } else { port }).await;
        missed.extend(case.target.filter(|&most| ratio > most).map(|_| case.name));
    }
    let plain = cases::with_defaults();
    if wanted("latency") {
        latency::compare(&plain, upstream.address).await;
    }
    if wanted("memory") {
        let mut each = Vec::new();
        for contender in &plain {
            each.push(idle_memory(contender, port).await);
        }
        missed.extend((each[0] > MAX_IDLE_KIBIBYTES).then_some("memory"));
    }
    assert!(missed.is_empty(), "targets were missed: {missed:?}");
}
