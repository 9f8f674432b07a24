//! Active health checks.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, AtomicUsize, Ordering::Relaxed};

use crate::support::*;

/// In place of a status: the check gets no answer.
const SILENCE: u16 = 0;
const FAILING: &str = "upstream_addresses_failing";

/// Answers users with 200, and `/healthz` as it is told.
#[derive(Default)]
struct Patient {
    health: AtomicU16,
    checks: AtomicUsize,
    served: AtomicUsize,
}

async fn patient() -> (SocketAddr, Arc<Patient>) {
    let patient = Arc::new(Patient {
        health: 200.into(),
        ..Patient::default()
    });
    let shared = patient.clone();
    let address = scripted(move |mut wire| {
        let patient = shared.clone();
        async move {
            while let (Ok(line), Ok(_)) = (wire.line().await, wire.fields().await) {
                let (count, status) = if line.contains("/healthz") {
                    (&patient.checks, patient.health.load(Relaxed))
                } else {
                    (&patient.served, 200)
                };
                count.fetch_add(1, Relaxed);
                if status != SILENCE {
                    wire.send(format!("HTTP/1.1 {status} x\r\ncontent-length: 0\r\n\r\n"))
                        .await;
                }
            }
        }
    });
    (address.await, patient)
}

async fn ward<const N: usize>(keys: &str) -> (Spillway, [Arc<Patient>; N]) {
    let (mut urls, mut patients) = (Vec::new(), Vec::new());
    for _ in 0..N {
        let (address, patient) = patient().await;
        urls.push(format!("http://{address}"));
        patients.push(patient);
    }
    let config = format!(
        "[upstream.app]\nurl = {urls:?}\n[upstream.app.health]\npath = '/healthz'\n\
         interval = '50ms'\ntimeout = '400ms'\n{keys}"
    );
    let patients = patients.try_into().ok().unwrap();
    (Spillway::start(&config).await, patients)
}

/// How many of 200 requests it gets.
async fn requests_to(patient: &Patient, proxy: &Spillway) -> usize {
    let before = patient.served.load(Relaxed);
    for _ in 0..200 {
        assert_eq!(proxy.get("/").await.status, 200);
    }
    patient.served.load(Relaxed) - before
}

/// Keeps users' requests coming until each has been checked `count` more times.
async fn serve_through_checks(proxy: &Spillway, patients: &[Arc<Patient>], count: usize) {
    let checks = |patient: &Arc<Patient>| patient.checks.load(Relaxed);
    let goal = patients.iter().map(checks).max().unwrap() + count;
    eventually("the checks go on", async || {
        for _ in 0..4 {
            assert_eq!(proxy.get("/").await.status, 200);
        }
        patients.iter().all(|patient| checks(patient) >= goal)
    })
    .await;
}

#[tokio::test]
async fn a_sick_address_is_found_with_no_traffic_and_taken_back_when_well() {
    for sickness in [500, 503, SILENCE] {
        let (proxy, [_, sick]) = ward("down = 2\nslow_start = '0s'").await;
        sick.health.store(sickness, Relaxed);
        proxy.await_line("address is down").await;
        proxy.reaches(FAILING, 1).await;
        assert_eq!(requests_to(&sick, &proxy).await, 0, "{sickness}");
        sick.health.store(200, Relaxed);
        proxy.await_line("address is up").await;
        assert!(requests_to(&sick, &proxy).await > 60, "{sickness}");
        proxy.reaches(FAILING, 0).await;
    }
}

#[tokio::test]
async fn an_address_that_returns_is_eased_in() {
    let (proxy, [_, sick]) = ward("slow_start = '10m'").await;
    sick.health.store(500, Relaxed);
    proxy.await_line("address is down").await;
    sick.health.store(200, Relaxed);
    proxy.await_line("address is up").await;
    let share = requests_to(&sick, &proxy).await;
    // A twentieth of its half.
    assert!((4..=6).contains(&share), "{share} of 200");
}

#[tokio::test]
async fn an_address_too_busy_for_its_checks_stays_while_it_answers_users() {
    let (proxy, patients) = ward::<2>("down = 2").await;
    serve_through_checks(&proxy, &patients, 1).await;
    patients[1].health.store(SILENCE, Relaxed);
    serve_through_checks(&proxy, &patients, 6).await;
    assert!(proxy.logged("address is down").is_empty());
}

#[tokio::test]
async fn what_may_be_load_never_takes_out_more_than_half() {
    let (proxy, patients) = ward::<4>("down = 1").await;
    for patient in &patients {
        patient.health.store(503, Relaxed);
    }
    proxy.reaches(FAILING, 2).await;
    serve_through_checks(&proxy, &patients, 5).await;
    assert_eq!(proxy.logged("address is down").len(), 2);
}

#[tokio::test]
async fn with_every_address_down_users_are_still_served() {
    let (proxy, patients) = ward::<2>("down = 1").await;
    for patient in &patients {
        patient.health.store(404, Relaxed);
    }
    proxy.reaches(FAILING, 2).await;
    assert_eq!(proxy.get("/").await.status, 200);
}

#[tokio::test]
async fn a_reload_starts_checks_and_another_ends_them_and_forgives_the_sick() {
    let ((sick_address, sick), (well_address, _)) = (patient().await, patient().await);
    sick.health.store(500, Relaxed);
    let plain =
        format!("[upstream.app]\nurl = ['http://{sick_address}', 'http://{well_address}']\n");
    let proxy = Spillway::start(&plain).await;
    assert_eq!(sick.checks.load(Relaxed), 0);

    let checked = format!("{plain}health = {{ path = '/healthz', interval = '50ms' }}");
    proxy.reload(&checked).await;
    proxy.reaches(FAILING, 1).await;
    assert_eq!(requests_to(&sick, &proxy).await, 0);

    proxy.reload(&plain).await;
    proxy.reaches(FAILING, 0).await;
    eventually("it gets requests again", async || {
        requests_to(&sick, &proxy).await > 0
    })
    .await;
}
