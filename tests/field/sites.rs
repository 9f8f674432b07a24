//! The default settings on real sites, which have many clients and many paths, and whose clients may not wait long.

use super::lab::service::Kind;
use super::lab::{Member, Mix, Scores, member, member_under, mix};

/// Of the first 24 quick members that `picks`, each varied.
fn scores(picks: fn(&Member) -> bool, vary: fn(Member) -> Member) -> Scores {
    let quick = (0..).step_by(2).filter_map(|seed| member_under(seed, 6000));
    let picked = quick.filter(picks).take(24);
    Scores(picked.map(|it| vary(it).score().min(1.0)).collect())
}

fn is_a_quick_pool(member: &Member) -> bool {
    member.world.kind == Kind::Pool && member.world.patience <= 0.25
}

fn shares_cores(member: &Member) -> bool {
    member.world.kind == Kind::Cores { thrash: 0.0 }
}

/// After a calm.
fn thrashes(member: &Member) -> bool {
    !member.starts_cold && matches!(member.world.kind, Kind::Cores { thrash } if thrash > 0.0)
}

#[test]
fn many_clients_are_not_all_kept_waiting_in_turn_until_they_leave() {
    scores(is_a_quick_pool, |it| it.among(1000)).assert("1,000 clients", 0.95, (0.85, 0));
}

#[test]
fn clients_that_wait_for_only_milliseconds_are_served_fresh() {
    scores(is_a_quick_pool, Member::impatient).assert("impatient clients", 0.93, (0.8, 1));
}

#[test]
fn a_long_tail_of_paths_does_not_hide_that_the_service_has_slowed() {
    scores(shares_cores, |it| it.over_paths(2000)).assert("2,000 paths", 0.95, (0.8, 0));
}

/// Cores that thrash still lose: see "Static files" in docs/benchmarks.md.
#[test]
fn static_files_do_not_carry_a_cold_start_far_past_a_pools_knee() {
    let starts_cold = |it: &Member| is_a_quick_pool(it) && it.starts_cold;
    scores(starts_cold, Member::with_files).assert("static files", 0.95, (0.8, 1));
}

#[test]
fn static_files_do_not_hide_a_crowd_on_shared_cores() {
    scores(shares_cores, Member::with_files).assert("files on shared cores", 0.95, (0.8, 1));
}

#[test]
fn pages_on_many_paths_are_not_taken_for_polls_beside_their_static_files() {
    scores(shares_cores, Member::into_website).assert("a website", 0.95, (0.8, 1));
    scores(thrashes, Member::into_website).assert("a website that thrashes", 0.85, (0.5, 1));
}

#[test]
fn nor_are_pages_that_take_seconds() {
    let is_slow = |it: &Member| {
        it.world
            .jobs
            .iter()
            .take(100)
            .map(|job| job.work)
            .sum::<f64>()
            > 100.0
    };
    scores(is_slow, Member::into_website).assert("slow pages", 0.93, (0.5, 0));
}

/// Each round has answers from paths that are all but unknown.
#[test]
fn rare_paths_do_not_make_the_curve_forget_how_quick_the_service_is() {
    let quick = (0..).step_by(2).filter_map(|seed| member_under(seed, 3000));
    let sites = quick
        .filter(thrashes)
        .take(100)
        .map(|it| it.over_paths(200));
    Scores(sites.map(|it| it.score().min(1.0)).collect()).assert("200 paths", 0.865, (0.5, 4));
}

/// Each path has a little room for passing as quick, and together they would bury these cores.
#[test]
fn many_paths_that_are_thought_quick_do_not_make_a_crowd() {
    let seeds = [100_030, 154_002, 238_012, 560_014, 616_002, 742_036];
    let scores = seeds.map(|seed| member(seed).over_paths(200).score().min(1.0));
    Scores(scores.to_vec()).assert("paths thought quick", 0.7, (0.5, 0));
}

/// No light traffic has shown how long they take alone.
#[test]
fn pages_that_a_restart_took_for_polls_are_found_out_when_their_clients_leave() {
    let score = member(404).into_website().score();
    assert!(score > 0.85, "{score}");
}

#[test]
fn health_checks_do_not_hide_a_crowd_on_many_paths() {
    scores(thrashes, Member::into_api).assert("an API that thrashes", 0.87, (0.5, 0));
}

/// Pages of about half a second on cores that thrash. Beside the files they look long, and in a crowd the cheapest end young.
#[test]
fn crowded_pages_beside_static_files_are_not_taken_for_polls() {
    let seeds = [872, 2114, 3408];
    let scores = seeds.map(|seed| member(seed).with_files().score().min(1.0));
    Scores(scores.to_vec()).assert("slow pages and files", 0.88, (0.8, 0));
}

#[test]
fn a_health_check_that_comes_first_does_not_hide_that_cores_thrash() {
    scores(thrashes, Member::with_checks).assert("health checks", 0.87, (0.8, 2));
}

/// Of the first 40 mixes with polls that are quick to simulate.
fn mixes_with_polls(of_work: u32, of_polls: u32) -> Scores {
    let is_picked = |it: &Mix| it.has_polls && it.world.jobs.len() < 8000;
    let mixes = (0..).map(mix).filter(is_picked);
    let scores = mixes.filter_map(|it| it.over_paths(of_work, of_polls).score());
    Scores(scores.take(40).collect())
}

#[test]
fn polls_are_recognised_among_more_paths_than_are_remembered() {
    mixes_with_polls(1000, 1).assert("polls on a large site", 0.99, (0.9, 1));
}

#[test]
fn polls_are_recognised_when_each_room_has_a_path_of_its_own() {
    mixes_with_polls(1, 200).assert("polls by room", 0.97, (0.9, 4));
}
