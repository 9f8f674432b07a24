//! Seeded variations on the scenarios that mix kinds of request, or change the service's speed.

use fastrand::Rng;
use spillway::gate::Settings;

use super::lab::service::Kind;
use super::lab::traffic::{Job, Pollers, Spread, Target, aimed, arrivals, jobs};
use super::lab::world::{Outcome, World};
use super::lab::{Mix, Scores, log_uniform, mix};

const MAIN: u32 = 1;
const OTHER: u32 = 9;
const SEED_SPREAD: u64 = 0x2545_f491_4f6c_dd1d;

/// Draws and scores 100 members.
fn scores<const N: usize>(run: fn(&mut Rng) -> [f64; N]) -> [Scores; N] {
    let seeds = (0..100_u64).map(|seed| seed.wrapping_mul(SEED_SPREAD));
    let runs: Vec<_> = seeds.map(|seed| run(&mut Rng::with_seed(seed))).collect();
    std::array::from_fn(|index| Scores(runs.iter().map(|run| run[index].min(1.0)).collect()))
}

fn steady(phases: &[(f64, f64)], mean: f64, random: &mut Rng) -> Vec<Job> {
    let times = arrivals(phases, 1, random);
    jobs(times, mean, Spread::Lognormal(0.6), random)
}

fn run(world: &World, random: &mut Rng) -> Outcome {
    let world = World {
        seed: random.u64(..),
        ..world.clone()
    };
    world.run(&Settings::automatic())
}

/// Of the jobs that `counts` picks, those answered in time, as a share of them or of `possible`.
fn served(world: &World, outcome: &Outcome, possible: f64, counts: impl Fn(&Job) -> bool) -> f64 {
    let (offered, answered) = outcome.among(world, counts);
    answered.len() as f64 / possible.min(offered as f64)
}

/// The polls of 10 to 1,000 clients.
fn polls(timeout: f64, joining: (f64, f64), end: f64, random: &mut Rng) -> Vec<Job> {
    let pollers = Pollers::draw(timeout, (10.0, 1000.0), random);
    aimed(pollers.polls(joining, end, random), Target::Timer, OTHER)
}

fn polls_beside_light_traffic(random: &mut Rng) -> [f64; 2] {
    let size = log_uniform(2.0, 16.0, random) as u32;
    let mean = log_uniform(0.02, 0.1, random);
    let timeout = log_uniform(8.0, 20.0, random);
    let (begin, spread) = (6.0, if random.bool() { 0.3 } else { timeout });
    let end = begin + 2.5 * timeout;
    let load = 0.2 + 0.4 * random.f64();
    let mut all = steady(&[(end, load * f64::from(size) / mean)], mean, random);
    all.extend(polls(timeout, (begin, spread), end, random));
    let world = World::new(Kind::Pool, size, all, timeout + 10.0);
    let outcome = run(&world, random);
    [MAIN, OTHER].map(|to| served(&world, &outcome, f64::MAX, |job| job.endpoint == to))
}

#[test]
fn polls_that_end_at_any_time_do_not_shut_other_requests_out() {
    let [others, polls] = scores(polls_beside_light_traffic);
    others.assert("beside polls", 0.995, (0.999, 2));
    polls.assert("polls", 0.99, (0.99, 3));
}

/// Pages of up to 30 requests on any kind of service at 35% load, beside clients that begin to poll at `begin`. The
/// score is the share of the pages' requests, from 10 s on, that are answered within 2 s and 15 service times.
fn pages_beside_polls(begin: f64, mean: (f64, f64), random: &mut Rng) -> [f64; 1] {
    let size = log_uniform(2.0, 32.0, random) as u32;
    let mean = log_uniform(mean.0, mean.1, random);
    let (kind, latency) = [
        (Kind::Pool, mean),
        (Kind::Cores { thrash: 0.0 }, mean),
        (Kind::Cores { thrash: 0.1 }, mean),
        (Kind::Batch { slowdown: 1.5 }, 2.5 * mean),
    ][random.usize(..4)];
    let capacity = f64::from(size) / latency;
    let timeout = log_uniform(8.0, 20.0, random);
    let end = 10.0 + 2.5 * timeout;
    let page = (capacity as u32 / 2).clamp(2, 30);
    let times = arrivals(&[(end, 0.35 * capacity)], page, random);
    let mut all = jobs(times, mean, Spread::Lognormal(0.6), random);
    all.extend(polls(
        timeout,
        (begin, log_uniform(0.3, 10.0, random)),
        end,
        random,
    ));
    let world = World::new(kind, size, all, timeout + 5.0);
    let counts = |job: &Job| job.endpoint == MAIN && job.at > 10.0;
    let (offered, answered) = run(&world, random).among(&world, counts);
    [answered.partition_point(|&took| took < 2.0 + 15.0 * mean) as f64 / offered as f64]
}

#[test]
fn polls_that_all_come_back_after_a_restart_do_not_shut_pages_out() {
    let [pages] = scores(|random| pages_beside_polls(0.0, (0.02, 0.2), random));
    pages.assert("pages after a restart", 0.97, (0.8, 5));
}

/// Each of these is a few cores that thrash, which such a crowd would collapse. Some still do.
#[test]
fn pages_that_have_queued_behind_polls_are_not_let_in_all_at_once() {
    let pages = [
        145_u64, 214, 284, 286, 306, 342, 778, 801, 1214, 1534, 1654, 1819,
    ]
    .map(|seed| {
        let random = &mut Rng::with_seed(seed.wrapping_mul(SEED_SPREAD));
        pages_beside_polls(0.0, (0.02, 0.2), random)[0].min(1.0)
    });
    Scores(pages.into()).assert("pages behind polls", 0.7, (0.5, 3));
}

#[test]
fn polls_that_a_cold_start_has_let_in_are_a_wave_though_few_wait() {
    for seed in [54_u64, 410, 653] {
        let random = &mut Rng::with_seed(seed.wrapping_mul(SEED_SPREAD));
        let [pages] = pages_beside_polls(0.0, (0.02, 0.2), random);
        assert!(pages > 0.99, "seed {seed}: {pages}");
    }
}

#[test]
fn a_wave_of_polls_that_are_not_much_longer_than_pages_does_not_shut_them_out() {
    let [pages] = scores(|random| pages_beside_polls(10.0, (0.1, 0.4), random));
    pages.assert("slow pages beside a wave of polls", 0.97, (0.8, 4));
}

#[test]
fn polls_are_not_blamed_for_the_latency_of_bursts() {
    let [pages] = scores(|random| pages_beside_polls(2.0, (0.01, 0.05), random));
    pages.assert("quick pages beside polls", 0.985, (0.8, 2));
}

#[test]
fn the_first_timeouts_of_polls_are_not_taken_for_a_slowdown() {
    // In each, the few polls that began alone all ended early.
    for seed in [28_u64, 37, 69] {
        let random = &mut Rng::with_seed(seed.wrapping_mul(SEED_SPREAD));
        let [pages] = pages_beside_polls(2.0, (0.01, 0.05), random);
        assert!(pages > 0.99, "seed {seed}: {pages}");
    }
}

/// `cargo bench --bench family` has more.
#[test]
fn everyday_mixes_lose_next_to_nothing_that_the_bare_service_answers() {
    let mixes = (0..200)
        .map(mix)
        .filter(|mix| mix.world.jobs.len() < 15_000);
    let (with_polls, without): (Vec<_>, Vec<_>) = mixes.partition(|mix| mix.has_polls);
    let score = |mixes: Vec<Mix>| Scores(mixes.iter().filter_map(Mix::score).collect());
    score(without).assert("everyday mixes", 0.995, (0.99, 2));
    score(with_polls).assert("everyday mixes with polls", 0.98, (0.9, 4));
}

#[test]
fn a_new_endpoint_whose_first_answer_is_quick_by_luck_does_not_look_like_a_slowdown() {
    for seed in [11_803, 8408] {
        let score = mix(seed).score().unwrap();
        assert!(score > 0.99, "seed {seed}: {score}");
    }
}

#[test]
fn slow_requests_that_pile_up_beside_quick_answers_do_not_put_the_knee_at_one() {
    // A pool of 170, on which only health checks have held slots when two slower endpoints begin.
    let score = mix(14_208).score().unwrap();
    assert!(score > 0.99, "{score}");
}

fn health_checks(seconds: f64, endpoint: u32, random: &mut Rng) -> Vec<Job> {
    let rate = log_uniform(0.5, 10.0, random);
    aimed(
        steady(&[(seconds, rate)], 0.002, random),
        Target::Timer,
        endpoint,
    )
}

/// A surge of requests that take seconds, such as generated text, beside health checks that need no worker.
fn slow_work_beside_quick_requests(random: &mut Rng) -> [f64; 2] {
    let size = log_uniform(4.0, 64.0, random) as u32;
    let mean = log_uniform(1.5, 8.0, random);
    let (kind, latency) = [
        (Kind::Pool, mean),
        (Kind::Cores { thrash: 0.04 }, mean),
        (Kind::Batch { slowdown: 1.5 }, 2.5 * mean),
    ][random.usize(..3)];
    let capacity = f64::from(size) / latency;
    let (calm, surge) = (
        10.0 * mean + 40.0 / capacity,
        40.0 * latency + 200.0 / capacity,
    );
    let load = log_uniform(1.5, 4.0, random);
    let work = steady(
        &[(calm, 0.35 * capacity), (surge, load * capacity)],
        mean,
        random,
    );
    let checks = health_checks(calm + surge, OTHER, random);
    let world = World::new(kind, size, [work, checks].concat(), 10.0 * latency);
    let outcome = run(&world, random);
    [(MAIN, capacity * surge), (OTHER, f64::MAX)].map(|(to, possible)| {
        served(&world, &outcome, possible, |job| {
            job.endpoint == to && job.at > calm
        })
    })
}

#[test]
fn slow_work_is_limited_and_the_quick_requests_beside_it_pass() {
    let [work, checks] = scores(slow_work_beside_quick_requests);
    work.assert("slow work", 0.92, (0.8, 8));
    checks.assert("beside slow work", 0.99, (0.9, 1));
}

/// A cold start in an overload of a CPU-bound service, such as a model on its own cores, beside health checks.
fn a_restart_beside_health_checks(thrash: f64, random: &mut Rng) -> [f64; 1] {
    let size = log_uniform(2.0, 32.0, random) as u32;
    let mean = log_uniform(0.5, 5.0, random);
    let capacity = f64::from(size) / mean;
    let end = 60.0 * mean + 200.0 / capacity;
    let work = steady(
        &[(end, log_uniform(1.5, 4.0, random) * capacity)],
        mean,
        random,
    );
    let all = [work, health_checks(end, OTHER, random)].concat();
    let world = World::new(Kind::Cores { thrash }, size, all, 20.0 * mean);
    let counts = |job: &Job| job.endpoint == MAIN;
    [served(&world, &run(&world, random), capacity * end, counts)]
}

#[test]
fn slow_work_is_not_taken_for_polls_after_a_restart_beside_health_checks() {
    let [work] = scores(|random| a_restart_beside_health_checks(0.0, random));
    work.assert("a restart beside health checks", 0.94, (0.8, 6));
    let [work] = scores(|random| a_restart_beside_health_checks(0.1, random));
    work.assert("the same on cores that thrash", 0.78, (0.5, 14));
}

#[test]
fn polls_beside_nothing_but_health_checks_are_not_taken_for_work() {
    let [polls] = scores(|random| {
        let timeout = log_uniform(5.0, 30.0, random);
        let (joining, end) = ((1.0, log_uniform(0.3, timeout, random)), 3.0 * timeout);
        let all = [
            polls(timeout, joining, end, random),
            health_checks(end, MAIN, random),
        ];
        let world = World::new(Kind::Pool, 4, all.concat(), timeout + 10.0);
        [served(&world, &run(&world, random), f64::MAX, |job| {
            job.endpoint == OTHER
        })]
    });
    polls.assert("polls beside health checks", 0.98, (0.9, 3));
}

/// The service holds a poll for longer than its client waits, and the client then sends another.
#[test]
fn polls_that_their_clients_give_up_on_are_not_taken_for_work() {
    let [polls] = scores(|random| {
        let patience = log_uniform(8.0, 40.0, random);
        let timeout = patience * log_uniform(1.2, 4.0, random);
        let between_events = patience * log_uniform(0.5, 8.0, random);
        let end = 15.0 * patience;
        let mut all = health_checks(end, MAIN, random);
        let pollers = Pollers {
            clients: log_uniform(5.0, 300.0, random) as u32,
            timeout,
            between_events,
            patience,
        };
        let polls = pollers.polls((1.0, 5.0), end, random);
        all.extend(aimed(polls, Target::Timer, OTHER));
        let world = World::new(Kind::Pool, 8, all, patience);
        let counts = |job: &Job| job.endpoint == OTHER && job.work < 0.7 * patience;
        [served(&world, &run(&world, random), f64::MAX, counts)]
    });
    polls.assert("polls that are given up on", 0.97, (0.8, 3));
}

#[test]
fn streams_that_come_first_to_a_quiet_service_do_not_hold_a_page_up() {
    let random = &mut Rng::with_seed(1);
    for (streams, page_at) in [3, 18, 400]
        .into_iter()
        .flat_map(|streams| [2.3, 3.0, 6.0, 16.0, 30.0].map(|page_at| (streams, page_at)))
    {
        let open = jobs(vec![2.0; streams], 500.0, Spread::Lognormal(0.1), random);
        let page = jobs(vec![page_at; 30], 0.02, Spread::Lognormal(0.6), random);
        let checks = health_checks(2.0, OTHER + 1, random);
        let all = [aimed(open, Target::Timer, OTHER), page, checks].concat();
        let world = World::new(Kind::Pool, 8, all, 1000.0);
        let (_, latencies) = run(&world, random).among(&world, |job| job.endpoint == MAIN);
        assert!(
            latencies.len() == 30 && latencies[29] < 0.3,
            "{streams} streams, and a page at {page_at} s: {latencies:?}"
        );
    }
}

/// A surge on a CPU-bound service whose pages are quick and whose reports take seconds. The score is the
/// share of its cores' time in the surge that went to answers in time.
fn reports_beside_pages(thrashes: bool, random: &mut Rng) -> [f64; 1] {
    let size = log_uniform(2.0, 32.0, random) as u32;
    let (ratio, share) = (
        log_uniform(15.0, 60.0, random),
        log_uniform(0.05, 0.3, random),
    );
    let report = log_uniform(0.8, 6.0, random);
    let mean = report * (share + (1.0 - share) / ratio);
    let capacity = f64::from(size) / mean;
    let calm = f64::from(random.u32(..4) > 0) * (10.0 * report + 100.0 / capacity);
    let surge = 40.0 * report + 500.0 / capacity;
    let load = log_uniform(1.3, 4.0, random);
    let phases = [(calm, 0.45 * capacity), (surge, load * capacity)];
    let spread = Spread::Mixed {
        share,
        ratio,
        endpoint: OTHER,
    };
    let all = jobs(arrivals(&phases, 1, random), mean, spread, random);
    let thrash = f64::from(thrashes) * log_uniform(0.03, 0.4, random);
    let world = World::new(Kind::Cores { thrash }, size, all, 8.0 * report);
    let answered = world.jobs.iter().zip(run(&world, random).latencies);
    let in_surge = answered.filter(|(job, latency)| {
        latency.is_some_and(|latency| (calm..calm + surge).contains(&(job.at + latency)))
    });
    [in_surge.map(|(job, _)| job.work).sum::<f64>() / (f64::from(size) * surge)]
}

#[test]
fn reports_that_first_passed_for_polls_do_not_crowd_shared_cores_for_long() {
    let [work] = scores(|random| reports_beside_pages(false, random));
    work.assert("reports on shared cores", 0.9, (0.7, 8));
    let [work] = scores(|random| reports_beside_pages(true, random));
    work.assert("reports on cores that thrash", 0.79, (0.6, 10));
}

/// A cold start, with up to half of all requests going to a path that always answers 503.
fn work_beside_a_broken_path(random: &mut Rng) -> [f64; 1] {
    let size = log_uniform(4.0, 200.0, random) as u32;
    let mean = log_uniform(0.01, 2.0, random);
    let capacity = f64::from(size) / mean;
    let end = 40.0 * mean + 1000.0 / capacity;
    let rate = capacity * [0.6, 2.0][random.usize(..2)];
    let work = steady(&[(end, rate)], mean, random);
    let broken = steady(
        &[(end, rate * log_uniform(0.05, 1.0, random))],
        mean,
        random,
    );
    let kind = [Kind::Pool, Kind::Shedding][random.usize(..2)];
    let all = [work, aimed(broken, Target::Broken, OTHER)].concat();
    let world = World::new(kind, size, all, 50.0 * mean + 1.0);
    let counts = |job: &Job| job.endpoint == MAIN && job.at > end / 4.0;
    [served(
        &world,
        &run(&world, random),
        0.75 * capacity * end,
        counts,
    )]
}

#[test]
fn refusals_that_come_sooner_than_answers_are_not_taken_for_saturation() {
    let [work] = scores(work_beside_a_broken_path);
    work.assert("beside a broken path", 0.97, (0.85, 0));
}

/// With no more traffic than before, a pool becomes two to ten times as slow.
fn a_service_that_slows(random: &mut Rng) -> [f64; 1] {
    let size = log_uniform(4.0, 100.0, random) as u32;
    let mean = log_uniform(0.02, 0.5, random);
    let slowing = log_uniform(2.0, 10.0, random);
    let capacity = f64::from(size) / mean;
    let calm = 20.0 * mean + 400.0 / capacity;
    let end = calm + 40.0 * slowing * mean + 2.0 * calm;
    let all = steady(
        &[(end, (0.4 + 0.3 * random.f64()) * capacity)],
        mean,
        random,
    );
    let world = World {
        changes: vec![(calm, size, 1.0 / slowing)],
        ..World::new(Kind::Pool, size, all, 10.0 * slowing * mean)
    };
    let possible = capacity / slowing * (end - calm);
    [served(&world, &run(&world, random), possible, |job| {
        job.at > calm
    })]
}

#[test]
fn a_service_that_slows_by_itself_is_not_held_under_its_knee() {
    let [work] = scores(a_service_that_slows);
    work.assert("a slowed service", 0.95, (0.8, 3));
}
