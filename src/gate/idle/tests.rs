//! The counts of slots and idle requests, through the gate. What is found idle is tested in `tests/field`.

use std::collections::{BTreeMap, VecDeque};

use fastrand::Rng;

use crate::gate::queues::Place;
use crate::gate::{
    Class, Concurrency, Ending, Entry, Gate, Kin, Nanos, Progress, Request, SECOND, Settings, Slot,
};

const MS: Nanos = SECOND / 1000;
const FILES: u32 = 129;

fn offer(gate: &mut Gate<u32>, now: Nanos, endpoint: u32) -> Option<Slot> {
    let request = Request {
        endpoint,
        kin: match endpoint {
            FILES => Kin::of("GET", "/app.js"),
            _ => Kin::default(),
        },
        ..Request::default()
    };
    match gate.arrive(now, &request, || endpoint) {
        Entry::Decided(verdict) => verdict.ok(),
        Entry::Waiting(_) => None,
    }
}

#[test]
fn slow_readers_do_not_make_their_endpoint_look_like_work_that_slows() {
    let gate = &mut Gate::new(0, Settings::automatic(), Rng::with_seed(1));
    let mut now = 0;
    for endpoint in [1, 1, 1, 2].repeat(30) {
        let slot = offer(gate, now, endpoint).unwrap();
        now += 10 * MS;
        gate.finish(now, slot, Ending::Answered);
    }
    let mut readers = Vec::new();
    for _ in 0..200 {
        let slot = offer(gate, now, 2).unwrap();
        now += 60 * MS;
        gate.mark_idle(now, &slot);
        readers.push(slot);
    }
    for slot in readers {
        now += 100 * MS;
        gate.finish(now, slot, Ending::Answered);
        let gauges = gate.gauges();
        assert_eq!(gauges.in_flight, gauges.idle);
    }
    assert!(!gate.is_idle(&Request {
        endpoint: 2,
        ..Request::default()
    }));
}

#[test]
fn files_that_are_set_aside_still_bear_the_refusals_of_their_class() {
    let gate = &mut Gate::new(0, Settings::automatic(), Rng::with_seed(1));
    let file = ("/app.js", Class::Low, MS);
    let mut now = 0;
    for (path, class, takes) in [("/", Class::Normal, 100 * MS), file, file, file].repeat(300) {
        let request = Request {
            class,
            kin: Kin::of("GET", path),
            ..Request::default()
        };
        let Entry::Decided(Ok(slot)) = gate.arrive(now, &request, || 0) else {
            panic!("one request at a time is admitted");
        };
        now += takes;
        gate.finish(now, slot, Ending::Answered);
    }
    assert!(gate.is_aside(true));
    // To refuse half of all requests is to refuse two thirds of the files, and no page.
    let refusal = |class| gate.estimates.refusal_for(class, 0.5);
    assert!((refusal(Class::Low) - 2.0 / 3.0).abs() < 0.01);
    assert!(refusal(Class::Normal) <= 0.0);
}

/// Returns whether any request was brief, any was unaffected, and any endpoint was saturated. With `one_worker`, endpoint 3
/// is quick at first, and then has a single slow worker.
fn play(seed: u64, one_worker: bool) -> [bool; 3] {
    let random = &mut Rng::with_seed(seed);
    let gate = &mut Gate::new(0, Settings::automatic(), random.fork());
    // By when each ends. Endpoints 1 and `FILES` share a place, 2 polls, and 3 slows with the number open.
    let mut open: BTreeMap<(Nanos, u32), Slot> = BTreeMap::new();
    let (mut now, mut free_at, mut seen) = (0, 0, [false; 3]);
    for step in 0..6000 {
        now += random.u64(..20 * MS);
        while let Some(due) = open.first_entry().filter(|due| due.key().0 <= now) {
            let ending = match random.u32(..20) {
                0 => Ending::Cancelled,
                1 => Ending::Shed,
                _ => Ending::Answered,
            };
            gate.finish(now, due.remove(), ending);
        }
        let endpoint = [1, 1, 1, FILES, 2, 3][random.usize(..6)];
        let mut admitted = Vec::from_iter(offer(gate, now, endpoint));
        match random.u32(..400) {
            0..8 => {
                let chosen = open.values().nth(random.usize(..=open.len()));
                chosen.inspect(|slot| gate.mark_idle(now, slot));
            }
            9..30 => {
                let progress =
                    [Progress::Quiet, Progress::Busy, Progress::Lasting][random.usize(..3)];
                let chosen = open.values().find(|slot| slot.endpoint == 2);
                chosen.inspect(|slot| gate.note_progress(now, slot, progress));
            }
            8 => {
                let mut settings = Settings::automatic();
                if random.u32(..3) == 0 {
                    settings.concurrency = Concurrency::Fixed(20);
                }
                gate.reconfigure(now, settings);
            }
            _ => {}
        }
        while let Some((_, verdict)) = gate.next_verdict() {
            admitted.extend(verdict.ok());
        }
        for (nth, slot) in (0..).zip(admitted) {
            let crowd = open.values().filter(|slot| slot.endpoint == 3).count() as u64;
            let longest = match slot.endpoint {
                2 => 8 * SECOND,
                3 if one_worker => 20 * MS * if step < 1500 { 1 } else { 15 },
                3 => 2 * SECOND + crowd * 200 * MS,
                _ => 20 * MS,
            };
            let mut end = now + random.u64(..longest);
            if one_worker && slot.endpoint == 3 {
                end += free_at.max(now) - now;
                free_at = end;
            }
            seen[0] |= slot.tracked.is_some_and(|tracked| tracked.is_brief);
            seen[1] |= slot.tracked.is_some_and(|tracked| tracked.has_passed);
            open.insert((end, step << 16 | nth), slot);
        }
        seen[2] |= (gate.idle_detector.remembered(3)).is_some_and(|it| it.is_saturated);
        assert_eq!(gate.gauges().in_flight as usize, open.len(), "seed {seed}");
    }
    now += 1000 * SECOND;
    let mut left = Vec::from_iter(open.into_values());
    while let Some(slot) = left.pop() {
        gate.finish(now, slot, Ending::Answered);
        while let Some((_, verdict)) = gate.next_verdict() {
            left.extend(verdict.ok());
        }
    }
    let detector = &gate.idle_detector;
    let counts = [
        gate.in_flight,
        gate.idle,
        detector.recalled,
        detector.passing(),
    ];
    assert_eq!(counts, [0; 4], "seed {seed}");
    assert!(detector.slow_readers.is_empty() && detector.total_age(now) == 0);
    assert!(detector.minor.are_alone() && gate.queues.count_minor(Place::Room) == 0);
    let is_empty = |it: &super::Endpoint| it.open() + it.idle + it.recalled + it.reaction.open == 0;
    assert!(detector.endpoints.iter().all(is_empty), "seed {seed}");
    seen
}

#[test]
fn every_count_returns_to_zero_after_any_mix_of_requests_and_reloads() {
    let with_brief = (0..60).filter(|&seed| play(seed, false)[0]).count();
    assert!(with_brief >= 20, "only {with_brief} had a heavy endpoint");
    let seen: Vec<_> = (0..60).map(|seed| play(seed, true)).collect();
    let [passing, saturated] = [1, 2].map(|nth| seen.iter().filter(|it| it[nth]).count());
    assert!(
        passing >= 20 && saturated >= 20,
        "{passing} and {saturated}"
    );
}

#[test]
fn slow_readers_of_files_that_pass_do_not_make_them_look_slowed() {
    let gate = &mut Gate::new(0, Settings::automatic(), Rng::with_seed(1));
    let (mut readers, mut passed) = (VecDeque::new(), 0);
    for now in (0..400).map(|nth| nth * 50 * MS) {
        gate.idle_detector.unaffected.press(now);
        let [page, file, large_file] = [1, FILES, FILES].map(|it| offer(gate, now, it).unwrap());
        passed += u32::from(large_file.tracked.is_some_and(|it| it.has_passed));
        gate.finish(now + MS, file, Ending::Answered);
        gate.mark_idle(now + 2 * MS, &large_file);
        readers.push_back(large_file);
        gate.finish(now + 40 * MS, page, Ending::Answered);
        if let Some(slot) = readers.pop_front_if(|it| it.started + 3 * SECOND < now) {
            gate.finish(now + 40 * MS, slot, Ending::Answered);
        }
    }
    assert!(passed > 380, "{passed}");
}

#[test]
fn a_limit_that_has_had_only_slow_readers_makes_a_cold_start_for_each_rush() {
    let gate = &mut Gate::new(0, Settings::automatic(), Rng::with_seed(1));
    // Each is with its client within a fifth of a second, so the second rush needs 20 slots.
    let mut longest_wait = |from: Nanos, count: u64| {
        let (mut held, mut longest) = (VecDeque::<Slot>::new(), 0);
        for tick in 0..2000 {
            let now = gate.advance(from + tick * 10 * MS);
            while let Some(slot) = held.pop_front_if(|it| it.started + 200 * MS <= now) {
                longest = longest.max(slot.started - slot.entered);
                gate.mark_idle(now, &slot);
            }
            held.extend((tick < count).then(|| offer(gate, now, 1)).flatten());
            let verdicts = std::iter::from_fn(|| gate.next_verdict());
            held.extend(verdicts.map(|(_, verdict)| verdict.expect("none is refused")));
        }
        longest
    };
    longest_wait(0, 6);
    assert!(longest_wait(60 * SECOND, 1000) < 2 * SECOND);
}
