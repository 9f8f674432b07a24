//! Each control of the papers, beside its model.

use crate::support::*;

#[test]
fn hysteresis_blocks_and_cycles_as_predicted() {
    unless_stalled(async || {
        let mock = Mock::pool(4, 0.010, 0.8);
        let proxy = Spillway::start(&app(
            &mock,
            "concurrency = 4\nhysteresis = { onset = 12, abatement = 4, throttle = 0.5 }",
        ))
        .await;
        let shots = Load::new(50.0, 480.0).offer(proxy.address).await;
        let scrape = proxy.scrape().await;
        let (counted, cycle) = (
            share(&shots, Shot::refused),
            scrape.get("observed_cycle_seconds"),
        );
        assert_near(
            "observed blocking",
            scrape.get("observed_blocking_ratio"),
            counted,
            0.001,
        );
        assert_near(
            "observed cycle",
            cycle,
            50.0 / scrape.get("onsets_total"),
            0.05 * cycle,
        );
        for model in ["analytic", "simulation"] {
            assert_near(
                model,
                scrape.get(&format!("predicted_blocking_ratio {model}")),
                counted,
                0.02,
            );
            assert_near(
                model,
                scrape.get(&format!("predicted_cycle_seconds {model}")),
                cycle,
                0.2 * cycle,
            );
        }
        // A machine that stalls really does bunch arrivals this fast, and the formulas are right to say so.
        let doubt = &proxy.api("/api/what-if").await["analytic"]["doubt"];
        assert!(
            doubt.is_null() || doubt == "arrivals are burstier than Poisson",
            "{doubt}"
        );
        assert_eq!(scrape.get("prediction_valid simulation"), 1.0);
        assert!(
            proxy.logged("congestion onset").len() <= 52,
            "at most one onset a second is logged"
        );
    });
}

/// The result does not depend on the rate. Many slow banks give as many samples as one fast one, and a short stall of the
/// machine spans none of their tokens.
#[test]
fn the_token_bank_refuses_as_berger_says() {
    const BANKS: usize = 20;
    let paths: &[&str] =
        Vec::from_iter((0..BANKS).map(|number| &*format!("/b{number}").leak())).leak();
    unless_stalled(async || {
        let mock = Mock::start();
        let split = async |bank, buffer, expected| {
            let upstream = |number| {
                format!(
                    "route.b{number} = {{ prefix = '/b{number}', upstream = 'b{number}' }}\n\
                     upstream.b{number} = {{ url = 'http://{}', token_bank = {{ rate = 10, bank = {bank}, buffer = {buffer} }} }}\n",
                    mock.address
                )
            };
            let proxy = Spillway::start(&(0..BANKS).map(upstream).collect::<String>()).await;
            let shots = Load {
                paths,
                ..Load::new(50.0, 10.0 * BANKS as f64)
            }
            .offer(proxy.address)
            .await;
            // The banks start full.
            assert_near(
                "counted",
                share(shots.iter().filter(|shot| shot.at > 3.0), Shot::refused),
                expected,
                0.02,
            );
            let scrape = proxy.scrape().await;
            assert_near(
                "predicted",
                scrape.get("predicted_blocking_ratio analytic") / BANKS as f64,
                expected,
                0.02,
            );
            assert!(scrape.get("prediction_valid analytic") >= 0.9 * BANKS as f64);
        };
        tokio::join!(split(1, 0, 0.368), split(5, 0, 0.094), split(2, 3, 0.094));
    });
}

#[test]
fn the_ramp_blocks_as_predicted() {
    unless_stalled(async || {
        let mock = Mock::pool(4, 0.020, 0.8);
        let proxy = Spillway::start(&app(
            &mock,
            "concurrency = 4\npatience = '2s'\nramp = { start = 4, end = 16 }",
        ))
        .await;
        let shots = Load::new(40.0, 240.0).offer(proxy.address).await;
        let scrape = proxy.scrape().await;
        assert_eq!(
            scrape.get("requests_total ramp"),
            shots.iter().filter(|shot| shot.refused()).count() as f64
        );
        assert_near(
            "blocking",
            scrape.get("predicted_blocking_ratio analytic"),
            share(&shots, Shot::refused),
            0.03,
        );
        assert_near(
            "goodput",
            scrape.get("predicted_goodput_ratio analytic"),
            share(&shots, Shot::served),
            0.03,
        );
    });
}

/// Exponential pauses of 8 ms and sizes of 400 kB, sent at `rate`. Returns the share refused.
async fn upload_on_and_off(proxy: &Spillway, seconds: u64, rate: f64, seed: u64) -> f64 {
    let (mut random, began) = (fastrand::Rng::with_seed(seed), tokio::time::Instant::now());
    let (mut answers, mut offered, mut refused) = (Vec::new(), 0.0, 0.0);
    let after = |from, seconds| {
        tokio::time::sleep_until(from + std::time::Duration::from_secs_f64(seconds))
    };
    while began.elapsed().as_secs() < seconds {
        after(
            tokio::time::Instant::now(),
            0.008 * exponential(&mut random),
        )
        .await;
        let size = (400e3 * exponential(&mut random)) as usize + 1;
        let mut wire = Wire::asking(proxy.address, &post("/drain/12000000", size, "")).await;
        let (start, mut sent) = (tokio::time::Instant::now(), 0);
        offered += 1.0;
        // It listens for a refusal between pieces, as an uploader that backs off does.
        while sent < size && wire.is_silent_for(0).await {
            let due = size.min((start.elapsed().as_secs_f64() * rate) as usize);
            wire.send(vec![0; due - std::mem::replace(&mut sent, due)])
                .await;
        }
        answers.push(tokio::spawn(async move { wire.reply().await.status }));
    }
    for answer in answers {
        refused += f64::from(answer.await.unwrap() == 503);
    }
    refused / offered
}

#[test]
fn early_discard_blocks_as_predicted_for_one_source_and_doubts_itself_for_several() {
    unless_stalled(async || {
        let config = |mock| {
            app(
                mock,
                "concurrency = 1\nearly_discard = { threshold = '2MB', buffer = '6MB' }",
            )
        };
        let mocks = [Mock::start(), Mock::start()];
        let (one, several) = (
            Spillway::start(&config(&mocks[0])).await,
            Spillway::start(&config(&mocks[1])).await,
        );
        let crowd = async {
            tokio::join!(
                upload_on_and_off(&several, 6, 30e6, 2),
                upload_on_and_off(&several, 6, 30e6, 3)
            )
        };
        let (counted, _) = tokio::join!(upload_on_and_off(&one, 50, 40e6, 1), crowd);
        let scrape = one.scrape().await;
        assert!(counted > 0.2, "{counted}");
        assert_near(
            "blocking",
            scrape.get("predicted_blocking_ratio analytic"),
            counted,
            0.03,
        );
        assert_eq!(
            [
                scrape.get("prediction_valid analytic"),
                several.scrape().await.get("prediction_valid analytic")
            ],
            [1.0, 0.0]
        );
    });
}
