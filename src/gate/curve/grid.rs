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
    pub fn throughput(self, knee: f64, in_flight: f64) -> f64 {
        let working = in_flight.min(knee);
        let surplus = (in_flight / knee - 1.0).max(0.0);
        working / (1.0 + self.batching * working / knee) / (1.0 + self.thrashing * surplus)
    }
}

pub struct Candidate {
    pub knee: f64,
    pub shape: Shape,
    pub shape_prior: f64,
    /// The logarithm of the span of sizes that this knee stands for. Every doubling of size is as likely as another.
    pub knee_width: f64,
    /// The knee to the power `SIZE_STEEPNESS`. A change of size is as rare as the ratio of two of these.
    pub rarity: f64,
    /// [`Shape::throughput`] at each node, and its logarithm.
    pub throughput: [f32; NODES],
    pub log_throughput: [f32; NODES],
}

/// In rising order of knee.
pub static CANDIDATES: LazyLock<Vec<Candidate>> = LazyLock::new(|| {
    let candidate = |node: usize, (batching, thrashing, shape_prior): (f64, f64, f64)| {
        let knee = in_flight_at(node);
        let shape = Shape {
            batching,
            thrashing,
        };
        let throughput =
            std::array::from_fn(|node| shape.throughput(knee, in_flight_at(node)) as f32);
        Candidate {
            knee,
            shape,
            shape_prior,
            knee_width: (in_flight_at(node + 1) / knee).ln(),
            rarity: knee.powf(super::SIZE_STEEPNESS),
            throughput,
            log_throughput: throughput.map(|value: f32| value.max(1e-9).ln()),
        }
    };
    (1..=KNEES)
        .flat_map(|node| SHAPES.map(|shape| candidate(node, shape)))
        .collect()
});

pub fn in_flight_at(node: usize) -> f64 {
    if node < 16 {
        node as f64
    } else {
        ((8 + node % 8) << (node / 8 - 1)) as f64
    }
}

/// The node at or below `in_flight`, and how far it is from there to the next.
#[inline]
pub fn locate(in_flight: u32) -> (usize, f32) {
    if in_flight <= 16 {
        return (in_flight as usize, 0.0);
    }
    let in_flight = in_flight.min(MAX_IN_FLIGHT);
    let shift = in_flight.ilog2() - 3;
    (
        (8 * shift + (in_flight >> shift)) as usize,
        ((in_flight << (16 - shift)) & 0xffff) as f32 / 65536.0,
    )
}

/// An amount for each number in flight. One that falls between two nodes is shared between them.
///
/// Each node holds its own part and the next node's. Writes to overlapping pairs would stall the processor.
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
        let upper = amount * f64::from(beyond);
        self.0[node][0] += amount - upper;
        self.0[node][1] += upper;
    }

    /// For any node but 0.
    pub fn at(&self, node: usize) -> f64 {
        self.0[node][0] + self.0[node - 1][1]
    }
}
