//! The 429s that a service gives to one greedy client do not cost the others.

use super::lab::quotas::greedy_client;
use super::lab::trial::scores;

#[test]
fn other_clients_are_served_whether_or_not_the_proxy_can_tell_them_apart() {
    for is_known in [true, false] {
        let scores = scores(60, |seed| greedy_client(is_known, seed));
        scores.assert(&format!("known: {is_known}"), 0.985, (0.9, 3));
    }
}
