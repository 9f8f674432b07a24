//! The candidate curves: every knee, with every shape, tabulated once for the process.

use std::sync::LazyLock;

/// Numbers in flight are held on a grid that is exact up to 16, and has eight steps in each doubling from there.
pub const NODES: usize = 106;
const MAX_IN_FLIGHT: u32 = 1 << 15;
/// Knees lie on the first nodes of the same grid, up to 8,192.
const KNEES: usize = 88;

/// How a service bends, whatever its size.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shape {
    /// How much longer a request takes at the knee than alone, as in batching. 0 for a pool of workers.
    pub batching: f64,
    /// The share of its speed that the service loses to each further knee's worth of requests.
    pub thrashing: f64,
}

/// Each shape, with how common it is taken to be before anything has been seen.
const SHAPES: [(f64, f64, f64); 8] = [
    (0.0, 0.0, 0.42),
    (0.0, 0.08, 0.12),
    (0.0, 0.3, 0.07),
    (0.0, 1.0, 0.04),
    (0.0, 3.0, 0.02),
    (0.6, 0.0, 0.09),
    (1.5, 0.0, 0.14),
    (4.0, 0.0, 0.1),
];

impl Shape {
    /// Answers in one unloaded service time, with `in_flight` requests in a service whose knee is at `knee`.
    #[inline]
    pub fn throughput(self, knee: f64, in_flight: f64) -> f64 {
        let working = in_flight.min(knee);
        let surplus = (in_flight / knee - 1.0).max(0.0);
        working / (1.0 + self.batching * working / knee) / (1.0 + self.thrashing * surplus)
    }
}

#[derive(Debug)]
pub struct Candidate {
    pub knee: f64,
    pub shape: Shape,
    pub shape_prior: f64,
    /// The logarithm of the span of sizes that this knee stands for. Every doubling of size is as likely as another.
    pub knee_width: f64,
    /// The knee to the power `SIZE_STEEPNESS`. A change of size is as rare as the ratio of two of these.
    pub rarity: f64,
    /// [`Shape::throughput`] at the knee, and its logarithm at each node.
    pub capacity: f32,
    pub log_throughput: [f32; NODES],
}

impl Candidate {
    /// In proportion to its probability before anything has been seen.
    pub fn prior(&self) -> f64 {
        self.knee_width * self.shape_prior
    }
}

/// A value for each of the candidates.
pub type ForEach<T> = [T; KNEES * SHAPES.len()];

/// [`Shape::throughput`] at one node, and its logarithm. A round is weighed node by node, for many candidates at a time.
pub struct AtNode {
    pub throughput: ForEach<f32>,
    pub log_throughput: ForEach<f32>,
}

/// In rising order of knee.
pub static CANDIDATES: LazyLock<Vec<Candidate>> = LazyLock::new(|| {
    let candidate = |node: usize, (batching, thrashing, shape_prior): (f64, f64, f64)| {
        let knee = in_flight_at(node);
        let shape = Shape {
            batching,
            thrashing,
        };
        let throughput = |node| shape.throughput(knee, in_flight_at(node)) as f32;
        Candidate {
            knee,
            shape,
            shape_prior,
            knee_width: (in_flight_at(node + 1) / knee).ln(),
            rarity: knee.powf(super::SIZE_STEEPNESS),
            capacity: throughput(node),
            log_throughput: std::array::from_fn(|node| throughput(node).max(1e-9).ln()),
        }
    };
    (1..=KNEES)
        .flat_map(|node| SHAPES.map(|shape| candidate(node, shape)))
        .collect()
});

pub static AT_NODE: LazyLock<Vec<AtNode>> = LazyLock::new(|| {
    let at = |node| AtNode {
        throughput: std::array::from_fn(|index| {
            let Candidate { knee, shape, .. } = CANDIDATES[index];
            shape.throughput(knee, in_flight_at(node)) as f32
        }),
        log_throughput: std::array::from_fn(|index| CANDIDATES[index].log_throughput[node]),
    };
    (0..NODES).map(at).collect()
});

#[inline]
pub fn in_flight_at(node: usize) -> f64 {
    if node < 16 {
        node as f64
    } else {
        ((8 + node % 8) << (node / 8 - 1)) as f64
    }
}

/// The node at or below `in_flight`, and how far it is from there to the next.
#[inline]
pub fn locate(in_flight: u32) -> (usize, f64) {
    // The leading bits of a float count eight steps in each doubling, and the rest are the way to the next step.
    const STEP: u32 = 1 << (f32::MANTISSA_DIGITS - 4);
    let bits = (in_flight.min(MAX_IN_FLIGHT) as f32).to_bits();
    let stepped = (bits / STEP + 8).wrapping_sub(8f32.to_bits() / STEP);
    let node = std::hint::select_unpredictable(in_flight < 8, in_flight, stepped);
    (node as usize, f64::from(bits % STEP) / f64::from(STEP))
}

/// An amount for each number in flight. One that falls between two nodes is shared between them.
///
/// Each node holds the whole, and the next node's part of it. Writes to overlapping pairs would stall the processor.
#[derive(Clone)]
pub struct ByInFlight([[f64; 2]; NODES]);

impl Default for ByInFlight {
    fn default() -> Self {
        Self([[0.0; 2]; NODES])
    }
}

impl ByInFlight {
    #[inline]
    pub fn add(&mut self, in_flight: u32, amount: f64) {
        let (node, beyond) = locate(in_flight);
        self.0[node][0] += amount;
        self.0[node][1] += amount * beyond;
    }

    /// For any node but 0.
    pub fn at(&self, node: usize) -> f64 {
        self.0[node][0] - self.0[node][1] + self.0[node - 1][1]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_found_between_its_two_nodes() {
        for in_flight in 0..=MAX_IN_FLIGHT {
            let (node, beyond) = locate(in_flight);
            let (low, high) = (in_flight_at(node), in_flight_at(node + 1));
            assert!(node + 1 < NODES && (0.0..1.0).contains(&beyond));
            assert_eq!(low + beyond * (high - low), f64::from(in_flight));
        }
    }
}
