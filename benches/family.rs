//! The default settings on a seeded family of services, beside the best fixed limit for each; on everyday mixes
//! of traffic, beside no proxy; on ordinary days; on services of which one part is overloaded; on traffic that rises;
//! on slower bursts, streams, calls to the service itself and its own rate limits; on services with a slow dependency;
//! on services that change; and on fleets in a lasting overload.
//! `cargo bench --bench family`
//!
//! The algorithm was tuned on the even seeds, so the odd ones are those to report.

#[allow(dead_code, unused_imports)]
#[path = "../tests/field/lab/mod.rs"]
mod lab;

use lab::Member;
use lab::bursts::{after_a_quick_trickle, fan_outs, lasting_change, slow_rush, whole_batches};
use lab::calls::{Pages, goodput, self_calls};
use lab::days::{Events, day};
use lab::parts::{Cause, Others, overloaded_part};
use lab::quotas::greedy_client;
use lab::rises::{Before, Rise, only_polls, rise};
use lab::service::Kind;
use lab::slowdowns::{Site, Trouble, slowdown};
use lab::streams::{
    Beside, generations, long_polls, long_polls_in_rooms, rush_of_generations, share_not_held_up,
    subscriptions,
};
use lab::trial::Trial;
use lab::world::{HEALTHZ, UNNAMED};
use spillway::gate::Settings;

const MEMBERS: u64 = 1000;
/// The odd seeds under this are run again in each variation.
const VARIED: u64 = 400;
/// The seeds of the mixes, the days, the parts, the rises, the trials, the slowdowns and the histories. The algorithm was tuned on lower ones.
const MIXES: std::ops::Range<u64> = 20_000..22_000;
const DAYS: std::ops::Range<u64> = 20_000..21_000;
const PARTS: std::ops::Range<u64> = 20_000..20_300;
const RISES: std::ops::Range<u64> = 20_000..21_000;
const TRIALS: std::ops::Range<u64> = 20_000..20_300;
const SLOWDOWNS: std::ops::Range<u64> = 20_000..20_300;
const HISTORIES: std::ops::Range<u64> = 20_000..20_600;
/// The odd seeds under the first are run as lasting overloads, if they have several instances and under the second number of requests.
const FLEETS: u64 = 10_000;
const FLEET_REQUESTS: usize = 100_000;
/// The targets: no score under the first, and this share of the scores at the second or more.
const COLLAPSE: f64 = 0.8;
const GOOD: f64 = 0.93;
const GOOD_SHARE: f64 = 0.95;

/// Each member's score and seed, the lowest first: with the defaults, and with a fixed limit that
/// is the service's true size.
fn scores(first_seed: u64) -> [Vec<(f64, u64)>; 2] {
    let mut scores = [Vec::new(), Vec::new()];
    for seed in (first_seed..MEMBERS).step_by(2) {
        let member = lab::member(seed);
        let best = member.best_fixed();
        scores[0].push((member.answered(&Settings::automatic()) / best, seed));
        scores[1].push((member.told(1.0) / best, seed));
    }
    for scores in &mut scores {
        scores.sort_by(|a, b| a.0.total_cmp(&b.0));
    }
    scores
}

/// Prints a row for each of the `groups`, with the shares of its scores that reach `good` and fall under `bad`.
fn report<Group: Copy + PartialEq>(
    title: &str,
    mut scored: Vec<(f64, Group, String)>,
    groups: &[(&str, Group)],
    [good, bad]: [f64; 2],
) {
    scored.sort_by(|a, b| a.0.total_cmp(&b.0));
    let _whole = std::io::stdout().lock();
    println!("| {title} | Number | Mean | At {good} or more | Under {bad} | Worst |");
    println!("|---|--:|--:|--:|--:|--:|");
    for &(name, group) in groups {
        let members = scored.iter().filter(|it| it.1 == group);
        let scores: Vec<f64> = members.map(|it| it.0).collect();
        let percent = |part: f64| 100.0 * part / scores.len() as f64;
        let under = |bar: f64| percent(scores.partition_point(|&score| score < bar) as f64);
        println!(
            "| {name} | {} | {:.2}% | {:.1}% | {:.1}% | {:.1}% |",
            scores.len(),
            percent(scores.iter().sum()),
            100.0 - under(good),
            under(bad),
            100.0 * scores[0],
        );
    }
    println!("\nThe lowest:");
    for (score, _, description) in &scored[..8] {
        println!("{score:.3}: {description}");
    }
    println!();
}

fn report_mixes() {
    let scored = MIXES
        .map(lab::mix)
        .filter_map(|mix| Some((mix.score()?, mix.has_polls, mix.description)));
    let groups = [("No polls", false), ("With polls", true)];
    report("Mixes", scored.collect(), &groups, [0.999, 0.9]);
}

/// The same mixes on larger sites.
fn report_sites() {
    let groups = [("200 paths an endpoint", 1), ("And 200 for polls", 200)];
    let scored = groups.iter().flat_map(|&(_, of_polls)| {
        let mixes = MIXES.map(lab::mix).filter(|mix| mix.has_polls);
        let mixes = mixes.map(move |mix| mix.over_paths(200, of_polls));
        mixes.filter_map(move |mix| Some((mix.score()?, of_polls, mix.description)))
    });
    report("Mixes with polls", scored.collect(), &groups, [0.999, 0.9]);
}

/// The odd seeds again, with other clients, paths or requests.
fn report_variations() {
    let variations: [fn(Member) -> Member; 9] = [
        |member| member,
        |member| member.among(1000),
        |member| member.over_paths(200),
        Member::with_files,
        Member::impatient,
        Member::with_checks,
        Member::into_website,
        Member::into_api,
        |member| member.over_paths(30).with_files(),
    ];
    let mut scored = Vec::new();
    for (group, vary) in variations.into_iter().enumerate() {
        let members = (1..VARIED).step_by(2).map(lab::member).map(vary);
        scored.extend(members.map(|member| (member.score(), group, member.description)));
    }
    let groups = [
        ("As drawn", 0),
        ("1,000 clients", 1),
        ("200 paths", 2),
        ("Static files", 3),
        ("Impatient", 4),
        ("Health checks", 5),
        ("A website", 6),
        ("An API", 7),
        ("A website with unknown names", 8),
    ];
    report("Variations", scored, &groups, [GOOD, COLLAPSE]);
}

fn report_rises() {
    let draws: [fn(u64) -> Rise; 5] = [
        |seed| rise(Before::Nothing, seed),
        |seed| rise(Before::Trickle, seed),
        only_polls,
        |seed| rise(Before::Nothing, seed).after_checks(HEALTHZ),
        |seed| rise(Before::Nothing, seed).after_checks(UNNAMED),
    ];
    let mut scored = Vec::new();
    for (group, draw) in draws.into_iter().enumerate() {
        let rises = RISES.map(draw);
        scored.extend(rises.map(|rise| (rise.score(), group, rise.description)));
    }
    let groups = [
        ("From nothing", 0),
        ("From a trickle", 1),
        ("Only polls", 2),
        ("After checks of /healthz", 3),
        ("After checks of an unknown name", 4),
    ];
    report("Rises", scored, &groups, [0.999, 0.9]);
}

fn report_days() {
    let groups = [
        ("Nothing happens", Events::None),
        ("Rushes", Events::Rushes),
        ("Lags", Events::Lags),
        ("Both", Events::Both),
    ];
    let (mut served, mut prompt) = (Vec::new(), Vec::new());
    for (_, events) in groups {
        for day in DAYS.map(|seed| day(events, seed)) {
            let harm = day.harm();
            served.push((1.0 - harm.lost, events, day.description.clone()));
            prompt.push((1.0 - harm.held_up, events, day.description));
        }
    }
    report("Days, served", served, &groups, [0.999, 0.99]);
    report("Days, not held up", prompt, &groups, [0.999, 0.99]);
}

fn report_parts() {
    let mut table = String::from(
        "| Others | Cause | Of the others | Goodput | Under 80% | Fewer than no proxy |\n|---|---|--:|--:|--:|--:|\n",
    );
    for (others, cause) in [
        (Others::Apart, Cause::Surge),
        (Others::Apart, Cause::SurgeOfAll),
        (Others::Apart, Cause::Slowdown),
        (Others::Apart, Cause::Restart),
        (Others::ApartAndAlike, Cause::SurgeOfAll),
        (Others::OnTheCores, Cause::SurgeOfAll),
        (Others::InThePool, Cause::SurgeOfAll),
        (Others::MostlyCached, Cause::SurgeOfAll),
    ] {
        let [served, goodput, collapsed, worse] = PARTS
            .map(|seed| overloaded_part(others, cause, seed).score())
            .map(|it| {
                let (collapsed, worse) = (it.goodput < COLLAPSE, it.over_no_proxy < 0.99);
                [it.others, it.goodput, collapsed.into(), worse.into()]
            })
            .fold([0.0; 4], |sums, it| {
                [0, 1, 2, 3].map(|at| sums[at] + it[at])
            })
            .map(|sum| 100.0 * sum / PARTS.count() as f64);
        table += &format!(
            "| {others:?} | {cause:?} | {served:.1}% | {goodput:.1}% | {collapsed:.1}% | {worse:.1}% |\n"
        );
    }
    println!("{table}");
}

fn report_slowdowns(site: Site) {
    let scored = Trouble::ALL.iter().flat_map(|&(_, trouble)| {
        let slowdowns = SLOWDOWNS.map(move |seed| slowdown(trouble, site, seed));
        slowdowns.map(move |slowdown| (slowdown.score(), trouble, slowdown.description))
    });
    let title = format!("Slowdowns, {site:?}");
    report(&title, scored.collect(), &Trouble::ALL, [0.99, 0.9]);
}

/// Services of nothing but long requests, those that call themselves, those with rate limits of their own, and slower bursts.
fn report_trials() {
    type Draw = fn(u64) -> Trial;
    let draws: [(&str, Draw); 23] = [
        ("Quiet subscriptions", |seed| {
            subscriptions(false, Beside::Nothing, seed)
        }),
        ("Quiet, with health checks", |seed| {
            subscriptions(false, Beside::HealthChecks, seed)
        }),
        ("Quiet, with 401s", |seed| {
            subscriptions(false, Beside::Denials, seed)
        }),
        ("Quiet, in rooms", |seed| {
            subscriptions(false, Beside::Rooms, seed)
        }),
        ("Busy subscriptions", |seed| {
            subscriptions(true, Beside::Nothing, seed)
        }),
        ("Busy, with 401s", |seed| {
            subscriptions(true, Beside::Denials, seed)
        }),
        ("Busy, in rooms", |seed| {
            subscriptions(true, Beside::Rooms, seed)
        }),
        ("Long polls", long_polls),
        ("Long polls, 5 paths", |seed| long_polls_in_rooms(5, seed)),
        ("Long polls, 200 rooms", |seed| {
            long_polls_in_rooms(200, seed)
        }),
        ("Generations", |seed| {
            generations(false, Beside::Nothing, seed)
        }),
        ("Generations that think", |seed| {
            generations(true, Beside::Nothing, seed)
        }),
        ("Calls, steady", |seed| self_calls(Pages::Steady, seed)),
        ("Calls, in bursts", |seed| self_calls(Pages::InBursts, seed)),
        ("Calls, in a rush", |seed| self_calls(Pages::Rush, seed)),
        ("A greedy client", |seed| greedy_client(true, seed)),
        ("One that is not known", |seed| greedy_client(false, seed)),
        ("Fan-outs", |seed| fan_outs(false, seed)),
        ("Fan-outs on cores that thrash", |seed| fan_outs(true, seed)),
        ("A slow rush", slow_rush),
        ("After a quick trickle", after_a_quick_trickle),
        ("A lasting change", lasting_change),
        ("Whole batches", whole_batches),
    ];
    let mut scored = Vec::new();
    for (name, draw) in draws {
        scored.extend(
            TRIALS
                .map(draw)
                .map(|it| (it.score(), name, it.description)),
        );
    }
    let overloads = TRIALS.map(|seed| self_calls(Pages::Overload, seed));
    scored.extend(overloads.map(|it| (goodput(&it), "Calls, goodput", it.description)));
    let rushes = TRIALS.map(rush_of_generations);
    scored.extend(rushes.map(|it| {
        (
            share_not_held_up(&it),
            "Generations, not held up",
            it.description,
        )
    }));
    let names = draws
        .iter()
        .map(|it| it.0)
        .chain(["Calls, goodput", "Generations, not held up"]);
    let groups: Vec<_> = names.map(|name| (name, name)).collect();
    report("Trials", scored, &groups, [0.999, 0.9]);
}

fn report_histories() {
    let mut scored = Vec::new();
    for history in HISTORIES.map(lab::history) {
        for (index, (is_overload, score)) in history.scores().into_iter().enumerate() {
            let description = format!("phase {} of {}", index + 1, history.description);
            scored.push((score.min(1.0), is_overload, description));
        }
    }
    let groups = [("Under capacity", false), ("Overloaded", true)];
    report("Phases", scored, &groups, [0.99, 0.9]);
}

fn report_lasting_fleets() {
    let fleets = (1..FLEETS).step_by(2);
    let fleets = fleets.filter_map(|seed| lab::lasting_fleet(seed, FLEET_REQUESTS));
    let mut crowding = Vec::new();
    let mut scored = Vec::new();
    for member in fleets {
        let service = match member.world.kind {
            Kind::Cores { thrash } if thrash > 0.0 => "Cores that thrash",
            Kind::Cores { .. } => "Shared cores",
            _ => "A pool or a batch",
        };
        crowding.push((member.crowding(), service));
        scored.push((member.score(), service, member.description));
    }
    let groups = ["A pool or a batch", "Shared cores", "Cores that thrash"].map(|it| (it, it));
    let _whole = std::io::stdout().lock();
    report("Lasting fleets", scored, &groups, [GOOD, COLLAPSE]);
    crowding.sort_by(|a, b| a.0.total_cmp(&b.0));
    println!("| In flight, over the size | Median | Over 5 | Worst |\n|---|--:|--:|--:|");
    for (name, _) in groups {
        let of_group = crowding.iter().filter(|it| it.1 == name);
        let sorted: Vec<f64> = of_group.map(|it| it.0).collect();
        let over = sorted.iter().filter(|&&it| it > 5.0).count();
        let (median, worst) = (sorted[sorted.len() / 2], sorted[sorted.len() - 1]);
        println!("| {name} | {median:.1} | {over} | {worst:.1} |");
    }
    println!();
}

fn main() {
    std::thread::scope(|scope| {
        scope.spawn(|| {
            report_slowdowns(Site::Plain);
            report_slowdowns(Site::Mixed);
            report_days();
            report_variations();
        });
        report_mixes();
        report_sites();
        report_parts();
        report_rises();
        report_trials();
        report_histories();
        report_lasting_fleets();
    });
    let tuned = std::thread::spawn(|| scores(0));
    let [unseen, told] = scores(1);
    let [tuned, _] = tuned.join().unwrap();
    let share_from = |scores: &[(f64, u64)], least: f64| {
        scores.iter().filter(|(score, _)| *score >= least).count() as f64 / scores.len() as f64
    };
    println!(
        "| Seeds | Median | Mean | At 93% or more | Under 80% | Worst |\n|---|--:|--:|--:|--:|--:|"
    );
    for (name, scores) in [
        ("Odd", &unseen),
        ("Even", &tuned),
        ("Odd, told the true size", &told),
    ] {
        println!(
            "| {name} | {:.1}% | {:.1}% | {:.1}% | {:.1}% | {:.1}% |",
            100.0 * scores[scores.len() / 2].0,
            100.0 * scores.iter().map(|(score, _)| score).sum::<f64>() / scores.len() as f64,
            100.0 * share_from(scores, GOOD),
            100.0 * (1.0 - share_from(scores, COLLAPSE)),
            100.0 * scores[0].0,
        );
    }
    println!("\nThe lowest of the odd seeds:");
    for &(score, seed) in &unseen[..12] {
        println!("{score:.3}, seed {seed}: {}", lab::member(seed).description);
    }
    assert!(
        unseen[0].0 >= COLLAPSE,
        "the worst score is {:.3}",
        unseen[0].0
    );
    assert!(
        share_from(&unseen, GOOD) >= GOOD_SHARE,
        "{:.3} of the scores are good",
        share_from(&unseen, GOOD)
    );
}
