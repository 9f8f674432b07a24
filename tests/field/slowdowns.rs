//! A service that waits for a slow dependency, and has room, is sent its requests all the same.

use super::lab::Scores;
use super::lab::slowdowns::{Site, Slowdown, Trouble, slowdown};

/// `cargo bench --bench family` has more seeds, and the large ones.
#[track_caller]
fn assert_served_on(site: Site, trouble: Trouble, least_mean: f64, most_under_90: usize) {
    let slowdowns = (0..100).map(|seed| slowdown(trouble, site, seed));
    let small = slowdowns.filter(|it| it.world.jobs.len() < 6000);
    let score = |slowdown: Slowdown| {
        let score = slowdown.score();
        if score < 0.9 {
            println!("{score:.3}: {}", slowdown.description);
        }
        score
    };
    let scores = Scores(small.map(score).collect());
    let what = format!("{trouble:?} on a {site:?} site");
    scores.assert(&what, least_mean, (0.9, most_under_90));
}

#[track_caller]
fn assert_served(trouble: Trouble, least_mean: f64, most_under_90: usize) {
    assert_served_on(Site::Plain, trouble, least_mean, most_under_90);
}

#[test]
fn a_service_that_slows_and_has_room_loses_next_to_nothing() {
    assert_served(Trouble::Sudden, 0.99, 2);
    assert_served(Trouble::Gradual, 0.985, 4);
    assert_served(Trouble::Flickering, 0.98, 5);
}

#[test]
fn a_quiet_service_that_slows_a_hundredfold_is_mostly_served() {
    assert_served(Trouble::Severe, 0.97, 8);
}

#[test]
fn retries_and_other_instances_do_not_make_an_overload_of_a_slowdown() {
    assert_served(Trouble::WithRetries, 0.99, 2);
    assert_served(Trouble::InFleet, 0.99, 3);
}

#[test]
fn a_slowdown_is_told_from_the_surge_that_comes_with_it() {
    assert_served(Trouble::WithSurge, 0.94, 13);
}

#[test]
fn errors_that_begin_with_a_slowdown_are_not_taken_for_shedding() {
    assert_served(Trouble::WithErrors, 0.99, 2);
}

#[test]
fn requests_that_wait_for_a_dependency_do_not_shut_out_those_that_need_none() {
    assert_served(Trouble::SomeRequests, 0.99, 2);
    assert_served(Trouble::Timeouts, 0.97, 6);
}

#[test]
fn answers_that_are_late_at_any_limit_do_not_lower_it() {
    assert_served(Trouble::Impatient, 0.94, 12);
}

#[test]
fn requests_that_hang_do_not_shut_the_others_out() {
    assert_served(Trouble::SomeHang, 0.99, 1);
    assert_served(Trouble::EndpointHangs, 0.995, 0);
}

#[test]
fn a_site_with_cheap_and_costly_endpoints_is_served_through_a_slowdown() {
    assert_served_on(Site::Mixed, Trouble::Sudden, 0.97, 6);
}

/// A hung request that kept its slot as merely costly would make the next ones look usual when it ended.
#[test]
fn hung_requests_to_costly_endpoints_give_their_slots_back() {
    assert_served_on(Site::Mixed, Trouble::SomeHang, 0.95, 4);
}

/// In these, no one of them holds most of the slots.
#[test]
fn several_endpoints_that_hang_together_let_the_others_pass() {
    for seed in [154, 185, 278] {
        let slowdown = slowdown(Trouble::EndpointHangs, Site::Mixed, seed);
        let score = slowdown.score();
        assert!(score > 0.6, "{score}: {}", slowdown.description);
    }
}
