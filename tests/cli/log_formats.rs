//! A sample of each stock log format gives the right requests.

use std::cell::RefCell;

use spillway::trace::{Options, Reader};

/// What a sample must give. Every request in it is a GET under `/api/`, from one client.
struct Sample {
    file: &'static str,
    format: &'static str,
    /// Empty if the format has none.
    host: &'static str,
    /// In milliseconds, from the shortest. Empty if the format has none.
    service: &'static [u64],
    skipped: u64,
}

const SHOP: &str = "shop.example";

fn sample(
    file: &'static str,
    format: &'static str,
    host: &'static str,
    service: &'static [u64],
) -> Sample {
    Sample {
        file,
        format,
        host,
        service,
        skipped: 0,
    }
}

/// Returns the arrivals, in milliseconds.
fn check(sample: &Sample, log_format: Option<&str>) -> Vec<i64> {
    let file = sample.file;
    let options = Options {
        format: log_format.map(|format| format.parse().unwrap()),
        ..Options::default()
    };
    let routed = RefCell::new(Vec::new());
    let routing = |method: &str, host: &str, path: &str| {
        routed
            .borrow_mut()
            .push([method, host, path].map(str::to_owned));
        None
    };
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cli/samples/logs");
    let bytes = std::fs::read(format!("{folder}/{file}")).unwrap();
    let mut reader = Reader::new(&options, &routing);
    reader.read(file, &bytes[..]).unwrap();
    let trace = reader.finish().unwrap();

    assert_eq!(trace.formats, [sample.format], "{file}");
    assert_eq!(trace.skipped, sample.skipped, "{file}");
    assert_eq!(trace.missing.client, 0, "{file}");
    for [method, host, path] in routed.take() {
        assert_eq!(method, "GET", "{file}");
        assert_eq!(host.split(':').next(), Some(sample.host), "{file}");
        assert!(
            ["/api/cart", "/api/retry", "/api/slow", "/api/ws"].contains(&&path[..]),
            "{file}: {path}"
        );
    }
    for record in &trace.records {
        assert_eq!(record.client, trace.records[0].client, "{file}");
    }
    let mut service: Vec<u64> = trace
        .records
        .iter()
        .filter_map(|record| Some(record.service()? / 1_000_000))
        .collect();
    service.sort_unstable();
    assert_eq!(service, sample.service, "{file}");
    trace
        .records
        .iter()
        .map(|record| record.at / 1_000_000)
        .collect()
}

/// nginx 1.22, HAProxy 2.6, Apache 2.4 and Caddy 2.6 wrote these over IPv6. Each has a page of 200
/// ms; one that nginx and HAProxy retried after 100 ms; a timeout of 1 s; and a WebSocket of
/// 800 ms.
#[test]
fn lines_that_servers_wrote_give_the_time_that_a_slot_was_held() {
    let samples = [
        sample("nginx-combined.log", "nginx or Apache", "", &[]),
        sample(
            "nginx-labelled.log",
            "nginx with request times",
            "",
            &[4, 200, 318, 1001],
        ),
        sample("nginx.jsonl", "JSON lines", "", &[0, 200, 318, 1001]),
        sample(
            "ingress-nginx.log",
            "ingress-nginx",
            "",
            &[0, 200, 318, 1001],
        ),
        sample("haproxy.log", "HAProxy", "", &[3, 219, 320, 1001]),
        sample("haproxy-clf.log", "HAProxy", "", &[1, 204, 212, 1006]),
        sample(
            "apache-vhost.log",
            "Apache with request times",
            SHOP,
            &[0, 200, 217, 1001],
        ),
        Sample {
            // A line from its start, and the error that repeats the timeout.
            skipped: 2,
            ..sample("caddy.jsonl", "Caddy", SHOP, &[0, 203, 212, 1002])
        },
    ];
    for sample in &samples {
        assert_eq!(check(sample, None).len(), 4, "{}", sample.file);
    }
}

#[test]
fn a_servers_own_format_string_reads_what_it_wrote() {
    let nginx = "$msec|$host|$remote_addr|$request_method $request_uri|$status|$upstream_addr \
                 $upstream_response_time $request_time $gzip_ratio";
    let directive = format!(
        "log_format own escape=default '{}'\n    \"{}\";",
        &nginx[..12],
        &nginx[12..]
    );
    for format in [nginx, &directive] {
        let sample = sample("nginx-custom.log", "--format", SHOP, &[0, 200, 318, 1001]);
        assert_eq!(check(&sample, Some(format)), [0, 307, 726, 1832]);
    }
    let apache = "%{%Y-%m-%d %H:%M:%S}t.%{msec_frac}t %a %{Host}i %m %U%q %>s %{ms}T";
    let custom = sample("apache-custom.log", "--format", SHOP, &[0, 200, 217, 1001]);
    assert_eq!(check(&custom, Some(apache)), [0, 320, 633, 1736]);
    let vhost = r#"LogFormat "%v:%p %h %l %u %t \"%r\" %>s %O \"%{Referer}i\" \"%{User-Agent}i\" %D" timed"#;
    check(
        &Sample {
            file: "apache-vhost.log",
            ..custom
        },
        Some(vhost),
    );
}

/// These were written by hand to each format's documented fields. Most have a page of 200 ms, and 2
/// s later a WebSocket of five minutes whose headers took 5 ms.
#[test]
fn documented_formats_give_their_arrivals_and_service_times() {
    let exact = [
        sample("haproxy-https.log", "HAProxy", SHOP, &[5, 200]),
        sample("envoy.log", "Envoy", SHOP, &[5, 200]),
        sample("istio.log", "Envoy", SHOP, &[5, 200]),
        sample("envoy-gateway.jsonl", "Envoy", SHOP, &[5, 200]),
        sample("traefik.jsonl", "Traefik", SHOP, &[0, 200]),
        sample("caddy-console.log", "Caddy", SHOP, &[0, 200]),
        sample("alb.log", "AWS ALB", SHOP, &[5, 200, 60_000]),
        sample("elb.log", "AWS classic ELB", SHOP, &[200, 300]),
        sample("google.json", "Google Cloud", SHOP, &[0, 200]),
        sample("cloudflare.jsonl", "Cloudflare", SHOP, &[0, 200]),
        Sample {
            // The firewall's line for the first request.
            skipped: 1,
            ..sample(
                "azure-front-door.jsonl",
                "Azure Front Door",
                SHOP,
                &[5, 200],
            )
        },
    ];
    for sample in &exact {
        assert_eq!(check(sample, None)[1], 2000, "{}", sample.file);
    }
    let in_whole_seconds = [
        sample("traefik.log", "Traefik", "", &[0, 200]),
        sample("iis.log", "IIS", "", &[0, 200]),
        sample("cloudfront.log", "AWS CloudFront", SHOP, &[5, 200]),
        sample("cloudfront.jsonl", "AWS CloudFront", SHOP, &[5, 200]),
        sample(
            "azure-gateway-v1.jsonl",
            "Azure Application Gateway",
            SHOP,
            &[0, 200],
        ),
        sample(
            "azure-gateway-v2.json",
            "Azure Application Gateway",
            SHOP,
            &[0, 200],
        ),
        sample("apache-ssl.log", "Apache's ssl_request_log", "", &[]),
    ];
    for sample in &in_whole_seconds {
        let second = check(sample, None)[1];
        assert!(
            (1000..=3200).contains(&second),
            "{}: {second} ms",
            sample.file
        );
    }
    let untimed = sample("proxy-manager.log", "Nginx Proxy Manager", SHOP, &[]);
    assert_eq!(check(&untimed, None).len(), 2);
}
