//! Properties that hold for any traffic and any mix of controls.

use proptest::option::of;
use proptest::prelude::*;

use super::*;
use spillway::gate::*;

const MS: Nanos = 1_000_000;

/// Levels from the steps by which each one's onset and abatement stand above the last's.
fn rising_levels(steps: Vec<(u32, u32, Throttle)>) -> Hysteresis {
    let mut onset = 0;
    let mut abatement = 0;
    let mut levels = Vec::new();
    for (onset_step, abatement_step, throttle) in steps {
        onset += onset_step;
        abatement = onset.min(abatement + abatement_step);
        levels.push(Level {
            onset,
            abatement,
            throttle,
        });
    }
    Hysteresis::Levels(levels)
}

fn any_levels() -> impl Strategy<Value = Hysteresis> {
    let throttle = prop_oneof![(0.0..=1.0).prop_map(Throttle::Fixed), Just(Throttle::Auto)];
    let steps = prop::collection::vec((1..6u32, 0..4u32, throttle), 0..3).prop_map(rising_levels);
    prop_oneof![3 => steps, 1 => Just(Hysteresis::FollowLimit)]
}

prop_compose! {
    fn any_settings()(
        concurrency in prop_oneof![
            (1..6u32).prop_map(Concurrency::Fixed),
            (1..30u32).prop_map(|max| Concurrency::Auto { min: 1, max }),
        ],
        (queue, queue_timeout, patience, order) in (0..20u32, 1..500u64, of(1..300u64), 0..3usize),
        hysteresis in any_levels(),
        bank in of((1.0..2000.0, 0..6u32, 1..8u32, of((0..2u32, 0..200u64)))),
        ramp in of((0..10u32, 1..10u32)),
        discard in of(1..100u64),
        is_fair in any::<bool>(),
        quota in of((1.0..500.0, 1..9u32)),
    ) -> Settings {
        let standby = |(initial, after)| Standby {
            initial,
            shift_after: after * MS,
        };
        Settings {
            concurrency,
            max_in_flight: if let Concurrency::Auto { max, .. } = concurrency {
                max
            } else {
                Settings::UNLIMITED
            },
            queue,
            queue_timeout: queue_timeout * MS,
            patience: patience.map(|patience| patience * MS),
            order: [Order::Fifo, Order::AdaptiveLifo, Order::Automatic][order],
            hysteresis,
            token_bank: bank.map(|(rate, bank, buffer, when)| TokenBank {
                rate,
                bank,
                buffer,
                standby: when.map(standby),
            }),
            ramp: ramp.map(|(start, width)| Ramp {
                start,
                end: start + width,
            }),
            early_discard: discard.map(|threshold| EarlyDiscard {
                threshold,
                buffer: threshold + 20,
                abort_on_full: false,
            }),
            quota: quota.map(|(rate, burst)| Quota {
                rate,
                burst,
                max_keys: 16, is_shared: false,
            }),
            fair: is_fair.then(Fair::default),
        }
    }
}

/// Each job's `work` is different, and so names it.
fn any_jobs() -> impl Strategy<Value = Vec<Job>> {
    let job = (
        prop_oneof![Just(0), 0..8 * MS],
        0..40u64,
        0..3usize,
        0..20u64,
        of(0..200 * MS),
        0..16u8,
    );
    prop::collection::vec(job, 1..400).prop_map(|jobs| {
        let mut at = 0;
        let mut built = Vec::new();
        for (name, (gap, work, class, client, budget, flags)) in (0..).zip(jobs) {
            at += gap;
            let request = Request {
                key: key_hash(&[client as u8 % 5]),
                retries: flags / 14,
                class: Class::ALL[class],
                client,
                endpoint: client as u32 % 3,
                has_body: flags % 2 == 1,
                deadline: budget.map(|budget| at + budget),
                streaming: flags < 2,
                ..Request::default()
            };
            built.push(Job {
                at,
                work: work * MS + name,
                request,
            });
        }
        built
    })
}

fn max_slots(settings: &Settings) -> u32 {
    let (Concurrency::Fixed(most) | Concurrency::Auto { max: most, .. }) = settings.concurrency;
    most
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 600,
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_request_ends_in_exactly_one_outcome_even_across_a_reload(
        before in any_settings(),
        after in any_settings(),
        jobs in any_jobs(),
        leave_after in of(1..100 * MS),
    ) {
        let mut simulation = Simulation::new(0, before, Modelled::pool(Some(3)), Ends::default(), 1);
        simulation.leave_after = leave_after;
        for (index, &job) in jobs.iter().enumerate() {
            if index == jobs.len() / 2 {
                simulation.reconfigure(job.at, after.clone());
            }
            simulation.offer(job);
        }
        simulation.drain();
        let mut names: Vec<_> = simulation
            .observer
            .0
            .iter()
            .map(|end| end.job.work % MS)
            .collect();
        names.sort();
        prop_assert_eq!(names, (0..jobs.len() as u64).collect::<Vec<_>>());
        let gauges = simulation.gate().gauges();
        let totals = simulation.gate().totals();
        prop_assert_eq!(gauges.in_flight, 0);
        prop_assert_eq!(gauges.waiting, 0);
        prop_assert_eq!(gauges.buffered_jobs, 0);
        prop_assert_eq!(
            totals.offered,
            totals.refused + totals.admitted + totals.left
        );
    }

    #[test]
    fn no_limit_is_ever_exceeded(
        settings in any_settings(),
        jobs in any_jobs(),
        leave_after in of(1..100 * MS),
    ) {
        let mut simulation =
            Simulation::new(0, settings.clone(), Modelled::pool(None), Ends::default(), 1);
        simulation.leave_after = leave_after;
        let (bank, buffer) = settings
            .token_bank
            .map_or((0, 0), |bank| (bank.bank, bank.buffer));
        for &job in &jobs {
            simulation.gate_mut().reserve_bytes(job.work % 7);
            simulation.offer(job);
            let gauges = simulation.gate().gauges();
            prop_assert!(gauges.in_flight <= max_slots(&settings), "{gauges:?}");
            prop_assert!(gauges.waiting <= settings.queue, "{gauges:?}");
            prop_assert!(gauges.buffered_jobs <= buffer, "{gauges:?}");
            prop_assert!(gauges.quota_keys <= 16, "{gauges:?}");
            let max_bytes = settings.early_discard.map_or(0, |discard| discard.buffer);
            prop_assert!(gauges.buffered_bytes <= max_bytes, "{gauges:?}");
            let shifts = settings
                .token_bank
                .is_some_and(|bank| bank.standby.is_some());
            let max_tokens = if shifts { bank + buffer } else { bank };
            prop_assert!(gauges.tokens <= u64::from(max_tokens), "{gauges:?}");
            let slots = gauges.limit.min(settings.max_in_flight);
            // Nobody waits for what is there to be had.
            prop_assert!(
                gauges.waiting == 0 || gauges.in_flight >= slots,
                "{gauges:?}"
            );
            prop_assert!(
                gauges.buffered_jobs == 0 || gauges.tokens == 0,
                "{gauges:?}"
            );
        }
        simulation.drain();
        let mut starts: Vec<_> = simulation
            .observer
            .0
            .iter()
            .filter_map(|end| Some((end.started?, end.job)))
            .collect();
        starts.sort_by_key(|&(started, _)| started);
        for (count, &(started, job)) in (1..).zip(&starts) {
            let deadline = job
                .request
                .deadline
                .into_iter()
                .chain(settings.patience.map(|patience| job.at + patience))
                .min();
            prop_assert!(deadline.is_none_or(|deadline| started <= deadline));
            if let Some(bank) = settings.token_bank.filter(|bank| bank.standby.is_none()) {
                let tokens = f64::from(bank.bank) + bank.rate * seconds(started);
                prop_assert!(
                    f64::from(count) <= tokens + 1e-6,
                    "{count} started on {tokens} tokens"
                );
            }
        }
    }

    /// Light is one request at a time, at under a tenth of any rate that the settings give.
    #[test]
    fn after_any_history_light_traffic_is_soon_served_in_full(
        settings in prop_oneof![any_settings(), Just(Settings::automatic())],
        mut jobs in any_jobs(),
        slowdown in prop_oneof![Just(1), 1..50u64],
        leave_after in of(1..100 * MS),
    ) {
        jobs.iter_mut().for_each(|job| job.work *= slowdown);
        let rates = settings
            .token_bank
            .map(|bank| bank.rate)
            .into_iter()
            .chain(settings.quota.map(|quota| quota.rate));
        let gap = nanos(10.0 / rates.fold(100.0, f64::min));
        // With no bank, every request waits for the next token, which the settings may not leave it
        // time to do.
        let token_wait = settings
            .token_bank
            .filter(|bank| bank.bank == 0)
            .map_or(0, |bank| nanos(1.0 / bank.rate));
        prop_assume!(
            settings
                .patience
                .is_none_or(|patience| patience > 2 * token_wait + MS / 2)
        );
        let mut simulation = Simulation::new(0, settings, Modelled::pool(Some(3)), Ends::default(), 1);
        simulation.leave_after = leave_after;
        jobs.iter().for_each(|&job| simulation.offer(job));
        simulation.drain();
        simulation.leave_after = None;
        let healthy = simulation.gate().totals().at;
        for count in 1..=80 {
            simulation.offer(Job {
                at: healthy + count * gap,
                work: MS / 10,
                request: Request::default(),
            });
        }
        simulation.drain();
        let light = simulation
            .observer
            .0
            .iter()
            .filter(|end| end.job.at > healthy + (3 * SECOND).max(gap));
        let unserved: Vec<_> = light
            .filter(|end| end.outcome != Outcome::Served)
            .map(|end| end.outcome)
            .collect();
        prop_assert_eq!(unserved, []);
    }

    /// Berger's Theorem 2.
    #[test]
    fn two_splits_of_one_capacity_refuse_the_same_requests(
        rate in 1.0..1000.0,
        capacity in 1..12u32,
        splits in (0..12u32, 0..12u32),
        mut jobs in any_jobs(),
    ) {
        jobs.iter_mut()
            .for_each(|job| job.request = Request::default());
        let refused = |bank: u32| {
            let token_bank = Some(TokenBank {
                rate,
                bank: bank.min(capacity),
                buffer: capacity.saturating_sub(bank),
                standby: None,
            });
            let ends = ends(
                Settings {
                    token_bank,
                    ..Settings::open()
                },
                &jobs,
                None,
            );
            ends.iter()
                .filter(|end| end.outcome == Outcome::NoToken)
                .map(|end| end.job.work)
                .collect::<Vec<_>>()
        };
        prop_assert_eq!(refused(splits.0), refused(splits.1));
    }

    /// With every real request started at once, the shadow gate meets just what an enforcing one
    /// would.
    #[test]
    fn the_shadow_gate_decides_as_the_enforcing_one_does(
        settings in any_settings(),
        mut jobs in any_jobs(),
    ) {
        jobs.iter_mut().for_each(|job| job.work += 1);
        let counts = std::cell::Cell::new([0; Outcome::COUNT]);
        let count = |counts: &&std::cell::Cell<[u64; Outcome::COUNT]>, outcome| {
            counts.update(|mut all| {
                all[outcome as usize] += 1;
                all
            })
        };
        let mut shadow = Shadow::new(0, settings.clone(), fastrand::Rng::with_seed(7), count);
        let mut real = std::collections::BTreeMap::new();
        for job in jobs.iter().map(Some).chain([None]) {
            while let Some(due) = real
                .first_entry()
                .filter(|due| job.is_none_or(|job| due.key() <= &(job.at, Nanos::MAX)))
            {
                let ((at, took), shadowed) = due.remove_entry();
                shadow.really_ended(at, shadowed, took, Outcome::Served, Ending::Answered);
            }
            if let Some(job) = job
                && let Some(shadowed) = shadow.offer(job.at, &job.request, &counts)
            {
                real.insert((job.at + job.work, job.work), shadowed);
            }
        }
        shadow.advance(1000 * SECOND);
        prop_assert_eq!(counts.get(), play(settings, &jobs).outcomes.0);
    }
}
