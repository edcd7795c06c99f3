//! Seeded randomness. Every parallel task owns a generator forked in a fixed order.

use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

pub type Rng = rand::rngs::Xoshiro256PlusPlus;

pub fn seeded(seed: u64) -> Rng {
    Rng::seed_from_u64(seed)
}

pub fn fork(rng: &mut Rng) -> Rng {
    seeded(rng.random())
}

pub fn normal(rng: &mut Rng) -> f32 {
    rng.sample(StandardNormal)
}

pub fn fill_normal(rng: &mut Rng, values: &mut [f32]) {
    values.fill_with(|| normal(rng));
}

/// `count` different indices below `len` (all of them if there are fewer), in random order.
pub fn choose(rng: &mut Rng, len: usize, count: usize) -> Vec<usize> {
    rand::seq::index::sample(rng, len, count.min(len)).into_vec()
}

/// Up to `count` entries from the head of a shuffled list, sorted for the memory's sake.
pub fn subsample(shuffled: &[usize], count: usize) -> Vec<usize> {
    let mut head = shuffled[..shuffled.len().min(count)].to_vec();
    head.sort_unstable();
    head
}
