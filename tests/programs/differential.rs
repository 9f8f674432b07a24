//! The same unusual messages through nginx and through Spillway.

use std::process::Command;

use crate::messages::{Seen, Upstream, cases};
use crate::support::*;

const DOC: &str = include_str!("../../docs/protocols.md");

/// The two word their own refusals differently, so only the status counts.
fn comparable(mut seen: Seen) -> Seen {
    if let Some(response) = &mut seen.response
        && (seen.request.is_none() || response.status() == "502")
    {
        let line = response.status().to_owned();
        *response = Default::default();
        response.line = line;
    }
    seen
}

#[tokio::test]
async fn every_difference_from_nginx_is_a_documented_choice() {
    let upstream = Upstream::start().await;
    let proxy = Spillway::start(&app(upstream.address, "")).await;
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().to_str().unwrap();
    let port = free_port();
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {root};"))
        .concat();
    // The buffers are raised to about Spillway's limits.
    let config = format!(
        "daemon off; master_process off; pid {root}/pid; events {{}}
         http {{
             access_log off; {temporary}
             large_client_header_buffers 4 32k; proxy_buffer_size 64k; proxy_buffers 8 64k;
             server {{
                 listen 127.0.0.1:{port};
                 location / {{
                     proxy_pass http://{};
                     proxy_http_version 1.1;
                     proxy_set_header Host $http_host;
                     proxy_read_timeout 2s;
                 }}
             }}
         }}",
        upstream.address
    );
    std::fs::write(folder.path().join("nginx.conf"), config).unwrap();
    let arguments = ["-p", root, "-c", "nginx.conf", "-e", "stderr"];
    let _nginx = Process::serving(Command::new("nginx").args(arguments), port).await;

    let doc = DOC.replace('\n', " ");
    let mut unexplained = Vec::new();
    for case in cases() {
        let ours = comparable(upstream.play(proxy.address, &case).await);
        let theirs = comparable(upstream.play(([127, 0, 0, 1], port).into(), &case).await);
        if ours != theirs {
            let [ours, theirs] = [ours, theirs].map(|seen| format!("{seen:?}"));
            let difference = format!("{case}\n  Spillway: {ours:.400}\n  nginx:    {theirs:.400}");
            match case.choice {
                Some(words) if doc.contains(words) => println!("{words}: {difference}"),
                _ => unexplained.push(difference),
            }
        }
    }
    assert!(unexplained.is_empty(), "{}", unexplained.join("\n"));
}
