//! Each way in which a request gives back what it holds, with no HTTP anywhere.

use std::future::poll_fn;
use std::sync::Arc;

use spillway::admission::*;
use spillway::clock;
use spillway::config::Config;
use spillway::gate::{Outcome, Refusal, Request};

fn gate(keys: &str) -> Arc<SharedGate> {
    let config = Config::from_toml(&format!("[upstream.app]\nurl = 'http://x'\n{keys}")).unwrap();
    let gate = SharedGate::new("app", &config.upstream["app"]);
    gate.configure(&config.upstream["app"]);
    Arc::new(gate)
}

fn reserve(gate: &Arc<SharedGate>) -> Result<Reservation, Refusal> {
    gate.reserve(clock::now(), Request::default(), &Arc::default())
}

async fn permit(mut reservation: Reservation) -> Result<Permit, Refusal> {
    poll_fn(|cx| reservation.poll_permit(cx)).await
}

fn in_flight_and_waiting(gate: &SharedGate) -> (u32, u32) {
    let gauges = gate.snapshots().0.gauges;
    (gauges.in_flight, gauges.waiting)
}

#[tokio::test]
async fn dropping_a_permit_admits_a_waiter_in_another_task() {
    let gate = gate("concurrency = 1");
    let first = permit(reserve(&gate).unwrap()).await.unwrap();
    let second = tokio::spawn(permit(reserve(&gate).unwrap()));
    assert_eq!(in_flight_and_waiting(&gate), (1, 1));
    drop(first);
    let _second = second.await.unwrap().unwrap();
    assert_eq!(in_flight_and_waiting(&gate), (1, 0));
}

#[tokio::test]
async fn dropping_a_queued_reservation_frees_its_place() {
    let gate = gate("concurrency = 1\nqueue = 1");
    let _running = reserve(&gate).unwrap();
    let queued = reserve(&gate).unwrap();
    assert_eq!(
        reserve(&gate).err().map(|refusal| refusal.outcome),
        Some(Outcome::QueueFull)
    );
    drop(queued);
    assert_eq!(in_flight_and_waiting(&gate), (1, 0));
}

#[tokio::test]
async fn a_slot_that_was_granted_and_never_collected_is_given_back() {
    let gate = gate("concurrency = 1");
    let running = reserve(&gate).unwrap();
    let queued = reserve(&gate).unwrap();
    drop(running);
    drop(queued);
    assert_eq!(in_flight_and_waiting(&gate), (0, 0));
}

#[tokio::test]
async fn a_waiter_is_refused_at_its_timeout_with_no_other_event() {
    let gate = gate("concurrency = 1\nqueue_timeout = '20ms'");
    let _running = reserve(&gate).unwrap();
    let refusal = permit(reserve(&gate).unwrap()).await.err();
    assert_eq!(
        refusal.map(|refusal| refusal.outcome),
        Some(Outcome::Expired)
    );
}
