//! Whether what-if's answers come true, over seeded services, clients and settings.
//!
//! `cargo bench --bench questions [-- FIRST_SEED COUNT]`

#[allow(dead_code, unused_imports)]
#[path = "../tests/field/lab/mod.rs"]
mod lab;

use lab::questions::{Answered, ask};

fn main() {
    let mut numbers = std::env::args().filter_map(|argument| argument.parse::<u64>().ok());
    let (first, count) = (
        numbers.next().unwrap_or(1000),
        numbers.next().unwrap_or(1000),
    );
    let middle = first + count / 2;
    let later = std::thread::spawn(move || (middle..first + count).map(ask).collect::<Vec<_>>());
    let mut answers: Vec<Answered> = (first..middle).map(ask).collect();
    answers.extend(later.join().unwrap());
    for (seed, answer) in (first..).zip(&answers) {
        let (model, said) = answer.said.forecast.best();
        if !said.valid || !answer.is_right() || !answer.is_in_range() {
            println!(
                "{seed}: {model} said {:.3?} in {:.3?} and {:.2?} s ({}); then {:.3?} and {:.2?} s. {}",
                said.figures.blocking_ratio,
                answer.said.range.get("blocking_ratio"),
                said.figures.cycle_seconds,
                said.doubt.as_deref().unwrap_or("valid"),
                answer.truth.blocking_ratio,
                answer.truth.cycle_seconds,
                answer.description,
            );
        }
    }
    let number =
        |holds: fn(&Answered) -> bool| answers.iter().filter(|one| holds(one)).count() as f64;
    let valid = number(Answered::is_valid);
    let figures = [
        ("valid", valid / count as f64, 0.8),
        (
            "right, of the valid",
            number(|one| one.is_valid() && one.is_right()) / valid,
            0.95,
        ),
        (
            "in range",
            number(Answered::is_in_range) / count as f64,
            0.9,
        ),
    ];
    for (name, share, goal) in figures {
        println!("{name}: {:.1}% (goal {:.0}%)", 100.0 * share, 100.0 * goal);
    }
    assert!(
        figures.iter().all(|(_, share, goal)| share >= goal),
        "a goal is missed"
    );
}
