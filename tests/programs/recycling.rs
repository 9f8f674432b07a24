//! A real nginx that speaks HTTP/2 over TLS, and closes each connection after a number of requests.

use std::process::Command;

use crate::support::*;

const POSTS: usize = 10_000;

#[tokio::test]
async fn every_post_is_answered_and_processed_once_while_nginx_recycles_its_connections() {
    let certificates = Certificates::issue();
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().to_str().unwrap();
    let port = free_port();
    let temporary: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {root};"))
        .concat();
    let cert = certificates.path("cert.pem");
    let key = certificates.path("key.pem");
    let config = format!(
        "daemon off; master_process off; pid {root}/pid; events {{}} \
         http {{ access_log {root}/access.log; {temporary} keepalive_requests 50; \
         server {{ listen 127.0.0.1:{port} ssl http2; ssl_certificate {cert:?}; \
         ssl_certificate_key {key:?}; return 200 ok; }} }}"
    );
    std::fs::write(folder.path().join("nginx.conf"), config).unwrap();
    std::fs::write(folder.path().join("body"), [b'x'; 1000]).unwrap();
    let flags = ["-p", root, "-c", "nginx.conf", "-e", "stderr"];
    let _nginx = Process::serving(Command::new("nginx").args(flags), port).await;
    let keys = format!(
        "[upstream.app]\nurl = 'https://127.0.0.1:{port}'\nconcurrency = 64\ntls.verify = false"
    );
    let proxy = Spillway::start(&keys).await;

    let load = format!(
        "--h1 -c64 -n{POSTS} -d {root}/body http://{}/",
        proxy.address
    );
    let report = run("h2load", &load.split(' ').collect::<Vec<_>>())
        .await
        .text();
    assert!(
        report.contains(&format!("status codes: {POSTS} 2xx")),
        "{report}"
    );
    let processed = || {
        std::fs::read_to_string(folder.path().join("access.log"))
            .unwrap()
            .lines()
            .count()
    };
    eventually("nginx has logged them all", async || processed() >= POSTS).await;
    assert_eq!(processed(), POSTS);
}
