//! The token rate at 10,000 requests a second. The clients need a thread and most of a core, so no other test runs beside this.

mod support;

use support::*;

/// Row 1. A rate of 0.2 is in `gate::tests`, in virtual time.
#[test]
fn the_upstream_sees_the_token_rate() {
    unless_stalled(async || {
        for rate in [750.0, 1500.0, 5000.0] {
            let mock = Mock::start();
            let keys = format!(
                "concurrency = 500\ntoken_bank = {{ rate = {rate}, bank = 1, buffer = 200 }}\n[server]\nthreads = 1"
            );
            let proxy = Spillway::start(&app(&mock, &keys)).await;
            let (load, address) = (
                Load {
                    paths: &["/"],
                    ..Load::new(5.0, 2.0 * rate)
                },
                proxy.address,
            );
            let runtime = || {
                tokio::runtime::Builder::new_current_thread()
                    .enable_all()
                    .build()
                    .unwrap()
            };
            tokio::task::spawn_blocking(move || runtime().block_on(load.offer(address)))
                .await
                .unwrap();
            // The median over many half seconds, which a stall of the machine running the clients does not move.
            let (times, half): (Vec<_>, _) = (
                mock.seen().iter().map(|seen| seen.at).collect(),
                rate as usize / 2,
            );
            let mut rates: Vec<f64> = times
                .iter()
                .zip(&times[half..])
                .map(|(from, to)| half as f64 / (*to - *from).as_secs_f64())
                .collect();
            rates.sort_by(f64::total_cmp);
            assert_near("rate", rates[rates.len() / 2], rate, 0.01 * rate);
        }
    });
}
