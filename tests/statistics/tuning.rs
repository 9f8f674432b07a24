//! What-if and `tune --from`, against what then happens.

use spillway::forecast::{Forecast, tune};
use spillway::gate::seconds;

use super::rig::*;

const BEFORE: &str =
    "concurrency = 16\nwindow = '30s'\nhysteresis = { onset = 60, abatement = 50, throttle = 0.5 }";
const AFTER: &str =
    "concurrency = 16\nwindow = '30s'\nhysteresis = { onset = 16, abatement = 4, throttle = 0.8 }";

#[test]
fn a_what_if_answer_for_twice_the_load_comes_true_after_the_reload() {
    for seed in SEEDS {
        let mut rig = Rig::new(BEFORE, 16);
        let mut clients = Clients::new(0.040, seed);
        let before = clients.send(30.0, 300.0);
        rig.offer(&before);
        let forecast = Forecast::new(&upstream(AFTER).gate(), &rig.traffic().scaled(2.0));
        let (_, answer) = forecast.best();
        assert_eq!(answer.doubt, None);

        rig.reload(upstream(AFTER));
        // The question was about twice the traffic that came, whose work differs by chance from
        // the nominal by a few percent.
        let work: f64 = before.iter().map(|job| seconds(job.work)).sum();
        clients.mean_service = work / before.len() as f64;
        let rate = before.len() as f64 / 30.0;
        let mut replies = rig.offer(&clients.send(30.0, 2.0 * rate));
        replies.extend(rig.drain());
        let cycle = rig.observed().cycle_seconds.unwrap();
        assert_near(
            "blocking",
            answer.figures.blocking_ratio,
            refused_share(&replies),
            0.025,
        );
        assert_near("cycle", answer.figures.cycle_seconds, cycle, 0.15 * cycle);
    }
}

#[test]
fn tuning_from_a_live_window_knows_the_present_blocking_and_meets_its_goals() {
    let goals = tune::Goals {
        max_wait_p99: Some(0.2),
        min_cycle: Some(0.5),
        max_blocking: None,
        max_recovery: None,
        surge: 1.0,
    };
    for seed in SEEDS {
        let mut rig = Rig::new(AFTER, 16);
        let counted = refused_share(&rig.play(&Clients::new(0.040, seed).send(30.0, 600.0)));
        let advice = tune::recommend(&rig.config, 16, rig.traffic(), &goals).unwrap();
        assert_near(
            "present blocking",
            advice.present.usual.figures.blocking_ratio,
            counted,
            0.025,
        );
        assert_eq!(advice.goals.len(), 2);
        for goal in &advice.goals {
            assert!(goal.met, "{goal:?}");
        }
    }
}
