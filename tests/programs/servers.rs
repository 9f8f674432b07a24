//! Real servers behind, curl and wrk in front.

use std::process::Command;

use crate::support::*;

#[tokio::test]
async fn one_flag_fronts_nginx_and_python_for_curl_and_wrk() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path().to_str().unwrap();
    let nginx_port = free_port();
    let python_port = free_port();
    let page: String = (0..100_000).map(|n| format!("{n}\n")).collect();
    std::fs::write(folder.path().join("page.txt"), &page).unwrap();
    let temporary: String = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {root};"))
        .concat();
    let site = format!(
        "access_log off; {temporary} server {{ listen 127.0.0.1:{nginx_port}; root {root}; \
         location = / {{ return 200 ok; }} }}"
    );
    std::fs::write(
        folder.path().join("nginx.conf"),
        format!("daemon off; master_process off; pid {root}/pid; events {{}} http {{ {site} }}"),
    )
    .unwrap();
    let _nginx = Process::serving(
        Command::new("nginx").args(["-p", root, "-c", "nginx.conf", "-e", "stderr"]),
        nginx_port,
    )
    .await;
    let python = [
        "-m",
        "http.server",
        "--bind",
        "127.0.0.1",
        "--directory",
        root,
        &python_port.to_string(),
    ];
    let _python = Process::serving(Command::new("python3").args(python), python_port).await;

    for port in [nginx_port, python_port] {
        let flags = format!(
            "run --upstream http://localhost:{port} --listen 127.0.0.1:0 --admin-listen \
             127.0.0.1:0 --log-format json"
        );
        let proxy = Spillway::adopt(
            Command::new(BINARY).args(flags.split(' ')),
            tempfile::tempdir().unwrap(),
        )
        .await;
        let url = format!("http://{}/", proxy.address);
        assert!(
            run("curl", &["-sSf", &format!("{url}page.txt")])
                .await
                .text()
                == page
        );
        let report = run("wrk", &["-t1", "-c4", "-d2s", &url]).await.text();
        assert!(!report.contains("Non-2xx"), "{report}");
        assert!(!report.contains("Socket errors"), "{report}");
        proxy.comes_to_rest().await;
        let counted: f64 = report
            .split(" requests in")
            .next()
            .unwrap()
            .rsplit(' ')
            .next()
            .unwrap()
            .parse()
            .unwrap();
        assert_near(
            "served",
            proxy.scrape().await.get("requests_total served"),
            counted + 3.0,
            2.0,
        );
    }
}
