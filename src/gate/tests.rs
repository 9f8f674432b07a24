//! The gate's rules, one at a time. Whole workloads and the invariants are in `tests/logic/sim`.

use super::*;

const MS: Nanos = 1_000_000;

fn gate(settings: Settings) -> Gate<u32> {
    Gate::new(0, settings, fastrand::Rng::with_seed(1))
}

fn slots(concurrency: u32, queue: u32) -> Settings {
    Settings {
        concurrency: Concurrency::Fixed(concurrency),
        queue,
        ..Settings::open()
    }
}

fn bank(rate: f64, bank: u32, buffer: u32) -> Settings {
    Settings {
        token_bank: Some(TokenBank {
            rate,
            bank,
            buffer,
            standby: None,
        }),
        ..Settings::open()
    }
}

fn levels(levels: &[(u32, u32, f64)]) -> Hysteresis {
    let level = |&(onset, abatement, share)| Level {
        onset,
        abatement,
        throttle: Throttle::Fixed(share),
    };
    Hysteresis::Levels(levels.iter().map(level).collect())
}

impl Gate<u32> {
    fn offer(&mut self, now: Nanos, name: u32) -> Entry {
        self.arrive(now, &Request::default(), || name)
    }

    fn admitted(&mut self, now: Nanos) -> Slot {
        match self.offer(now, 0) {
            Entry::Decided(Ok(slot)) => slot,
            other => panic!("not admitted: {other:?}"),
        }
    }

    fn passes(&mut self, now: Nanos, offered: u32) -> usize {
        (0..offered)
            .filter(|&name| matches!(self.offer(now, name), Entry::Decided(Ok(_))))
            .count()
    }

    /// Finishes `slot`, and returns whoever is admitted in its place.
    fn hand_over(&mut self, now: Nanos, slot: Slot) -> (u32, Slot) {
        self.finish(now, slot, Ending::Answered);
        let (name, verdict) = self.next_verdict().unwrap();
        (name, verdict.unwrap())
    }

    fn verdicts(&mut self) -> Vec<(u32, Option<Outcome>)> {
        std::iter::from_fn(|| self.next_verdict())
            .map(|(name, verdict)| (name, verdict.err().map(|r| r.outcome)))
            .collect()
    }
}

fn refusal(entry: Entry) -> Refusal {
    let Entry::Decided(Err(refusal)) = entry else {
        panic!("not refused: {entry:?}")
    };
    refusal
}

fn ticket(entry: Entry) -> Ticket {
    let Entry::Waiting(ticket) = entry else {
        panic!("not waiting: {entry:?}")
    };
    ticket
}

#[test]
fn a_full_bank_passes_exactly_its_size_fresh_and_after_idling() {
    let mut gate = gate(bank(10.0, 5, 0));
    assert_eq!(gate.passes(0, 20), 5);
    assert_eq!(gate.passes(3600 * SECOND, 20), 5);
    assert_eq!(
        refusal(gate.offer(3600 * SECOND + 30 * MS, 0)),
        Refusal {
            outcome: Outcome::NoToken,
            retry_after: 70 * MS
        }
    );
}

/// The timer ticks once a millisecond.
#[test]
fn every_token_that_is_due_is_released_in_order_of_arrival() {
    for rate in [0.2, 750.0, 1500.0, 5000.0] {
        let mut gate = gate(bank(rate, 1, 200));
        let ticks = nanos(400.0 / rate).max(2 * SECOND) / MS;
        let mut offered = 0;
        let mut passed = Vec::new();
        for tick in 0..=ticks {
            gate.advance(tick * MS);
            while f64::from(offered) <= 2.0 * rate * seconds(tick * MS) {
                passed.extend(gate.verdicts().into_iter().map(|(name, _)| name));
                passed.extend(
                    matches!(gate.offer(tick * MS, offered), Entry::Decided(Ok(_)))
                        .then_some(offered),
                );
                offered += 1;
            }
            passed.extend(gate.verdicts().into_iter().map(|(name, _)| name));
        }
        let expected = rate * seconds(ticks * MS);
        assert!(
            (passed.len() as f64 / expected - 1.0).abs() < 0.01,
            "{rate}: {} of {expected}",
            passed.len()
        );
        assert!(passed.is_sorted(), "{rate}");
    }
}

#[test]
fn a_token_for_a_job_that_has_expired_is_not_kept_beyond_the_bank() {
    let mut gate = gate(Settings {
        patience: Some(150 * MS),
        ..bank(10.0, 0, 2)
    });
    ticket(gate.offer(0, 1));
    gate.advance(160 * MS);
    assert_eq!(gate.verdicts(), [(1, Some(Outcome::Expired))]);
    assert_eq!(gate.gauges().tokens, 0);
}

#[test]
fn the_grid_does_not_drift_in_a_year() {
    let mut gate = gate(bank(3.0, 1, 1));
    let year = 365 * 86_400 * SECOND;
    assert_eq!(gate.passes(year, 2), 1);
    assert_eq!(gate.next_deadline(), Some(year + 333_333_334));
}

#[test]
fn a_new_rate_keeps_the_tokens_and_the_phase() {
    let mut gate = gate(bank(10.0, 5, 1));
    assert_eq!(gate.passes(0, 6), 5);
    gate.reconfigure(50 * MS, bank(5.0, 50, 1));
    assert_eq!(gate.gauges().tokens, 0);
    assert_eq!(gate.gauges().buffered_jobs, 1);
    assert_eq!(gate.next_deadline(), Some(150 * MS));
}

#[test]
fn congestion_changes_only_when_a_request_finishes() {
    let mut gate = gate(Settings {
        hysteresis: levels(&[(3, 1, 1.0)]),
        ..slots(2, 10)
    });
    let mut slot = gate.admitted(0);
    let _other = gate.admitted(0);
    (1..=5).for_each(|name| _ = ticket(gate.offer(0, name)));
    assert_eq!(gate.backlog(), 6);
    assert_eq!(gate.level(), 0);
    let mut seen = Vec::new();
    for now in 1..=5 {
        slot = gate.hand_over(now, slot).1;
        seen.push((gate.backlog(), gate.level()));
        if gate.level() > 0 {
            assert_eq!(refusal(gate.offer(now, 9)).outcome, Outcome::Throttled);
        }
    }
    assert_eq!(seen, [(5, 1), (4, 1), (3, 1), (2, 1), (1, 0)]);
    assert_eq!(gate.totals().onsets, 1);
}

#[test]
fn levels_are_climbed_at_once_and_left_one_by_one() {
    let Hysteresis::Levels(levels) = levels(&[(10, 5, 0.3), (20, 12, 0.8)]) else {
        unreachable!()
    };
    let steps = [(0, 10), (0, 11), (0, 21), (2, 13), (2, 12), (1, 20), (2, 5)];
    assert_eq!(
        steps.map(|(level, backlog)| congestion::next_level(&levels, level, backlog)),
        [0, 1, 2, 2, 1, 1, 0]
    );
}

#[test]
fn a_waiter_that_leaves_frees_its_place_and_its_token_at_once() {
    let mut gate = gate(Settings {
        token_bank: bank(0.001, 5, 0).token_bank,
        ..slots(1, 2)
    });
    let slot = gate.admitted(0);
    let first = ticket(gate.offer(0, 1));
    let _second = ticket(gate.offer(0, 2));
    assert_eq!(gate.leave(1, first), Some(1));
    assert_eq!(gate.gauges().waiting, 1);
    assert_eq!(gate.gauges().tokens, 3);
    ticket(gate.offer(1, 3));
    assert_eq!(
        gate.leave(2, first),
        None,
        "a stale ticket must not remove the place's next owner"
    );
    assert_eq!(gate.hand_over(3, slot).0, 2);
}

#[test]
fn a_higher_class_leaves_first_and_displaces_the_lowest() {
    let mut gate = gate(slots(1, 3));
    let slot = gate.admitted(0);
    let mut offer = |name, class| {
        gate.arrive(
            0,
            &Request {
                class,
                ..Request::default()
            },
            || name,
        )
    };
    for (name, class) in [
        (1, Class::Low),
        (2, Class::Low),
        (3, Class::Normal),
        (4, Class::High),
    ] {
        ticket(offer(name, class));
    }
    assert_eq!(refusal(offer(5, Class::Low)).outcome, Outcome::QueueFull);
    assert_eq!(gate.verdicts(), [(2, Some(Outcome::QueueFull))]);
    let (first, slot) = gate.hand_over(1, slot);
    let (second, slot) = gate.hand_over(2, slot);
    assert_eq!([first, second, gate.hand_over(3, slot).0], [4, 3, 1]);
}

#[test]
fn patience_refuses_on_arrival_and_expires_in_time_for_service() {
    let mut gate = gate(Settings {
        patience: Some(350 * MS),
        ..slots(1, 100)
    });
    let slot = gate.admitted(0);
    gate.finish(100 * MS, slot, Ending::Answered);
    let _stuck = gate.admitted(SECOND);
    (1..=2).for_each(|name| _ = ticket(gate.offer(SECOND, name)));
    assert_eq!(refusal(gate.offer(SECOND, 3)).outcome, Outcome::Expired);
    assert_eq!(gate.next_deadline(), Some(SECOND + 250 * MS));
    gate.advance(SECOND + 250 * MS);
    assert_eq!(
        gate.verdicts(),
        [(1, Some(Outcome::Expired)), (2, Some(Outcome::Expired))]
    );
}

#[test]
fn a_shorter_deadline_expires_from_the_middle_of_the_queue() {
    let mut gate = gate(Settings {
        patience: Some(SECOND),
        ..slots(1, 10)
    });
    let _stuck = gate.admitted(0);
    for (name, deadline) in [(1, None), (2, Some(100 * MS)), (3, Some(9 * SECOND))] {
        ticket(gate.arrive(
            0,
            &Request {
                deadline,
                ..Request::default()
            },
            || name,
        ));
    }
    gate.advance(100 * MS);
    assert_eq!(gate.verdicts(), [(2, Some(Outcome::Expired))]);
    gate.advance(SECOND);
    assert_eq!(gate.verdicts().len(), 2);
}

#[test]
fn adaptive_lifo_turns_around_only_a_standing_queue() {
    let mut gate = gate(Settings {
        order: Order::AdaptiveLifo,
        ..slots(1, 3)
    });
    let slot = gate.admitted(0);
    (1..=3).for_each(|name| _ = ticket(gate.offer(0, name)));
    let (fresh, slot) = gate.hand_over(50 * MS, slot);
    (4..=5).for_each(|name| _ = ticket(gate.offer(200 * MS, name)));
    assert_eq!(gate.verdicts(), [(2, Some(Outcome::QueueFull))]);
    assert_eq!(fresh, 1);
    assert_eq!(gate.hand_over(200 * MS, slot).0, 5);
}

#[test]
fn a_standby_bank_starts_low_and_later_moves_its_buffer_into_the_bank() {
    let standby = Some(Standby {
        initial: 1,
        shift_after: 5 * SECOND,
    });
    let token_bank = Some(TokenBank {
        rate: 10.0,
        bank: 2,
        buffer: 3,
        standby,
    });
    let mut gate = gate(Settings {
        token_bank,
        hysteresis: levels(&[(2, 0, 0.0)]),
        ..slots(1, 100)
    });
    let slot = gate.admitted(0);
    (1..=9).for_each(|name| _ = ticket(gate.offer(0, name)));
    assert_eq!(
        gate.gauges().buffered_jobs,
        0,
        "while uncongested it takes no tokens"
    );
    let _slot = gate.hand_over(MS, slot);
    (0..4).for_each(|name| _ = ticket(gate.offer(MS, name)));
    assert_eq!(gate.gauges().buffered_jobs, 3);
    assert_eq!(refusal(gate.offer(MS, 0)).outcome, Outcome::NoToken);
    gate.advance(6 * SECOND);
    assert_eq!(gate.gauges().tokens, 5);
    (0..5).for_each(|name| _ = ticket(gate.offer(6 * SECOND, name)));
    assert_eq!(gate.gauges().buffered_jobs, 0);
    assert_eq!(refusal(gate.offer(6 * SECOND, 0)).outcome, Outcome::NoToken);
}

#[test]
fn leased_credit_is_all_that_a_shared_bank_gives_out() {
    let mut gate = gate(bank(100.0, 1, 50));
    gate.set_supply(0, Supply::Leased, 3);
    assert_eq!(gate.passes(0, 20), 1);
    gate.advance(SECOND);
    assert_eq!(gate.verdicts().len(), 3);
    assert_eq!(gate.next_deadline(), None);
    gate.set_supply(SECOND, Supply::Share(0.1), 0);
    gate.advance(2 * SECOND);
    assert_eq!(gate.verdicts().len(), 10);
}

#[test]
fn uploads_are_discarded_at_the_threshold_and_bytes_stop_at_the_buffer() {
    let early_discard = Some(EarlyDiscard {
        threshold: 100,
        buffer: 150,
        abort_on_full: false,
    });
    let mut gate = gate(Settings {
        early_discard,
        ..Settings::open()
    });
    let upload = Request {
        has_body: true,
        ..Request::default()
    };
    assert_eq!(gate.reserve_bytes(99), 99);
    assert_eq!(gate.screen(0, &mut { upload }), Ok(()));
    assert_eq!(gate.reserve_bytes(1), 1);
    assert_eq!(
        gate.screen(0, &mut { upload }).unwrap_err().outcome,
        Outcome::Discarded
    );
    assert_eq!(gate.reserve_bytes(70), 50);
    assert_eq!(gate.screen(0, &mut Request::default()), Ok(()));
}

#[test]
fn quota_memory_levels_off_and_a_busy_key_stays_limited() {
    let quota = Some(Quota {
        rate: 0.01,
        burst: 3,
        max_keys: 10_000,
        is_shared: false,
    });
    let mut gate = gate(Settings {
        quota,
        ..Settings::open()
    });
    let mut busy_passed = 0;
    for client in 1..=200_000 {
        assert_eq!(
            gate.screen(
                client,
                &mut Request {
                    client,
                    ..Request::default()
                }
            ),
            Ok(())
        );
        if client % 1000 == 0 {
            busy_passed += u32::from(gate.screen(client, &mut Request::default()).is_ok());
            let keys = gate.gauges().quota_keys;
            assert!(keys <= 10_000, "{keys}");
        }
    }
    gate.reconfigure(
        SECOND,
        Settings {
            quota,
            ..slots(9, 9)
        },
    );
    assert_eq!(busy_passed, 3);
    assert_eq!(
        gate.screen(SECOND, &mut Request::default())
            .unwrap_err()
            .outcome,
        Outcome::Quota
    );
}

#[test]
fn congestion_ends_when_the_last_waiters_expire_and_nothing_is_left_to_finish() {
    let settings = Settings {
        hysteresis: levels(&[(2, 1, 1.0)]),
        patience: Some(SECOND),
        ..slots(1, 10)
    };
    let mut gate = gate(settings);
    let slot = gate.admitted(0);
    (1..=3).for_each(|name| _ = ticket(gate.offer(50 * MS, name)));
    gate.finish(600 * MS, slot, Ending::Answered);
    assert_eq!(gate.verdicts().len(), 3);
    assert_eq!(gate.level(), 0);
}

#[test]
fn a_cold_automatic_limit_makes_room_rather_than_overflow_a_short_queue() {
    let mut gate = gate(Settings {
        queue: 2,
        ..Settings::automatic()
    });
    (0..100).for_each(|name| {
        assert!(
            !matches!(gate.offer(0, name), Entry::Decided(Err(_))),
            "number {name}"
        )
    });
}
