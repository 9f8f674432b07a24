//! Each control of the papers, beside its model.

use crate::support::*;

#[tokio::test]
async fn hysteresis_blocks_and_cycles_as_predicted() {
    let mock = Mock::pool(4, 0.010, 0.8);
    let proxy =
        Spillway::start(&app(&mock, "concurrency = 4\nhysteresis = { onset = 12, abatement = 4, throttle = 0.5 }"))
            .await;
    let shots = Load::new(50.0, 480.0).offer(proxy.address).await;
    let scrape = proxy.scrape().await;
    let (counted, cycle) = (share(&shots, Shot::refused), scrape.get("observed_cycle_seconds"));
    assert_near("observed blocking", scrape.get("observed_blocking_ratio"), counted, 0.001);
    assert_near("observed cycle", cycle, 50.0 / scrape.get("onsets_total"), 0.05 * cycle);
    for model in ["analytic", "simulation"] {
        assert_near(model, scrape.get(&format!("predicted_blocking_ratio {model}")), counted, 0.02);
        assert_near(model, scrape.get(&format!("predicted_cycle_seconds {model}")), cycle, 0.2 * cycle);
        assert_eq!(scrape.get(&format!("prediction_valid {model}")), 1.0, "{}", proxy.api("/api/what-if").await);
    }
    assert!(proxy.logged("congestion onset").len() <= 52, "at most one onset a second is logged");
}

#[tokio::test]
async fn the_token_bank_refuses_as_berger_says() {
    let mock = Mock::start();
    let split = async |bank, buffer, expected| {
        let proxy =
            Spillway::start(&app(&mock, &format!("token_bank = {{ rate = 200, bank = {bank}, buffer = {buffer} }}")))
                .await;
        let shots = Load { paths: &["/"], ..Load::new(45.0, 200.0) }.offer(proxy.address).await;
        assert_near("counted", share(&shots, Shot::refused), expected, 0.02);
        assert_near("predicted", proxy.scrape().await.get("predicted_blocking_ratio analytic"), expected, 0.02);
    };
    tokio::join!(split(1, 0, 0.368), split(5, 0, 0.094), split(2, 3, 0.094));
}

/// Row 1. A rate of 0.2 is in `gate::tests`, in virtual time.
#[tokio::test]
async fn the_upstream_sees_the_token_rate() {
    for rate in [750.0, 1500.0, 5000.0] {
        let mock = Mock::start();
        let keys = format!(
            "concurrency = 500\ntoken_bank = {{ rate = {rate}, bank = 1, buffer = 200 }}\n[server]\nthreads = 1"
        );
        let proxy = Spillway::start(&app(&mock, &keys)).await;
        Load { paths: &["/"], ..Load::new(5.0, 2.0 * rate) }.offer(proxy.address).await;
        // The median over many half seconds, which a stall of the machine running the clients does not move.
        let (times, half): (Vec<_>, _) = (mock.seen().iter().map(|seen| seen.at).collect(), rate as usize / 2);
        let mut rates: Vec<f64> =
            times.iter().zip(&times[half..]).map(|(from, to)| half as f64 / (*to - *from).as_secs_f64()).collect();
        rates.sort_by(f64::total_cmp);
        assert_near("rate", rates[rates.len() / 2], rate, 0.01 * rate);
    }
}
