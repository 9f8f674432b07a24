//! The token bank.

use super::*;
use spillway::model::token_bank::Arrivals;

pub fn bank(arrivals: Arrivals, token_gaps: Shape, bank: u32, buffer: u32) -> token_bank::System {
    token_bank::System {
        arrivals,
        token_rate: 1.0,
        token_gaps,
        bank,
        buffer,
    }
}

#[test]
fn poisson_tokens_make_the_bank_m_m_1_k() {
    let solution = bank(Arrivals::poisson(1.25), Shape::EXPONENTIAL, 4, 6)
        .solve()
        .unwrap();
    let total: f64 = (0..=10).map(|n| 0.8f64.powi(n)).sum();
    assert_close(solution.blocking, 1.0 / total, 1e-10);
    (0..)
        .zip(solution.levels)
        .for_each(|(n, share)| assert_close(share, 0.8f64.powi(n) / total, 1e-10));
}

#[test]
fn renewal_tokens_and_modulated_arrivals_match_a_simulation() {
    for shape in shapes() {
        let solution = bank(
            Arrivals::modulated(0.9, 5.0, 2.0, 8.0).unwrap(),
            shape.clone(),
            3,
            2,
        )
        .solve()
        .unwrap();
        let mut random = fastrand::Rng::with_seed(6);
        let mut level = 3;
        let mut high = false;
        let mut offered = 0.0;
        let mut refused = 0.0;
        let mut waited = 0.0;
        for _ in 0..1_000_000 {
            level = (level + 1).min(3);
            let mut left = shape.sample(&mut random);
            while left > 0.0 {
                let (arriving, switching) = if high { (2.5, 0.5) } else { (0.5, 0.125) };
                let step = gap(&mut random, arriving + switching);
                waited += step.min(left) * f64::from(-level.min(0));
                left -= step;
                if left > 0.0 && random.f64() * (arriving + switching) < switching {
                    high = !high;
                } else if left > 0.0 {
                    offered += 1.0;
                    refused += f64::from(level == -2);
                    level = (level - 1).max(-2);
                }
            }
        }
        assert_close(solution.blocking, refused / offered, 0.02);
        assert_close(solution.wait, waited / (offered - refused), 0.02);
    }
}
