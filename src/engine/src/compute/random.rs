//! Seeded randomness: a generator for serial code, and [`Draws`] for threads and devices.

use crate::compute::simd::math;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use std::f32::consts::PI;

pub type Rng = rand::rngs::Xoshiro256PlusPlus;

pub fn seeded(seed: u64) -> Rng {
    Rng::seed_from_u64(seed)
}

/// A new generator, seeded by one draw from `rng`.
pub fn fork(rng: &mut Rng) -> Rng {
    seeded(rng.random())
}

pub fn normal(rng: &mut Rng) -> f32 {
    rng.sample(StandardNormal)
}

/// `count` different indices below `len` (all of them if there are fewer), in random order.
pub fn choose(rng: &mut Rng, len: usize, count: usize) -> Vec<usize> {
    rand::seq::index::sample(rng, len, count.min(len)).into_vec()
}

/// The first `count` entries of a shuffled list (all of them if there are fewer), sorted so that
/// they are read in memory order.
pub fn subsample(shuffled: &[usize], count: usize) -> Vec<usize> {
    let mut head = shuffled[..shuffled.len().min(count)].to_vec();
    head.sort_unstable();
    head
}

/// A counter-based random sequence: each number is a hash of the key and the number's index. Any
/// thread or device can compute any of the numbers, so a minibatch is the same however it is split.
/// `kernels/random.cuh` is the CUDA version, and must match.
#[derive(Clone, Copy, Debug)]
pub struct Draws {
    pub key: u64,
    /// An offset that is added to every index.
    pub first: u32,
}

impl Draws {
    pub fn new(rng: &mut Rng) -> Self {
        Self { key: rng.random(), first: 0 }
    }

    /// The fixed sequence with this `number`. Saved models rely on its values, so it does not use a
    /// library's generator, which could change.
    pub fn fixed(number: u64) -> Self {
        Self { key: (number + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15), first: 0 }
    }

    /// Derives an independent sequence for each `number`.
    pub fn branch(self, number: usize) -> Self {
        Self { key: seeded(self.key.wrapping_add(number as u64)).random(), ..self }
    }

    #[inline(always)]
    pub fn skip(self, count: usize) -> Self {
        Self { first: self.first.wrapping_add(count as u32), ..self }
    }

    /// One of the two independent 32-bit random words at `index`. `which` is 0 or 1.
    #[inline(always)]
    fn word(self, index: usize, which: u32) -> u32 {
        // MurmurHash3's finaliser.
        let mix = |x: u32| {
            let x = (x ^ x >> 16).wrapping_mul(0x85eb_ca6b);
            let x = (x ^ x >> 13).wrapping_mul(0xc2b2_ae35);
            x ^ x >> 16
        };
        let position = self.skip(index).first << 1 | which;
        mix(mix(position ^ self.key as u32).wrapping_add((self.key >> 32) as u32))
    }

    /// A uniform number strictly between 0 and 1.
    #[inline(always)]
    pub fn uniform(self, index: usize) -> f32 {
        fraction(self.word(index, 0))
    }

    /// A uniform integer below `len`, independent of [`Self::uniform`] at the same index.
    #[inline(always)]
    pub fn below(self, index: usize, len: usize) -> usize {
        ((u64::from(self.word(index, 1)) * len as u64) >> 32) as usize
    }

    /// A standard normal number, by the Box-Muller transform.
    #[inline(always)]
    pub fn normal(self, index: usize) -> f32 {
        let radius = (-2.0 * math::ln(self.uniform(index))).sqrt();
        radius * math::sin(PI * (fraction(self.word(index, 1)) - 0.5))
    }
}

/// Maps a word's top 23 bits to a number strictly between 0 and 1.
#[inline(always)]
fn fraction(word: u32) -> f32 {
    ((word >> 9) as i32 as f32 + 0.5) / (1 << 23) as f32
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_close;

    #[test]
    fn draws_are_standard_normal_and_unrelated() {
        let draws = Draws::new(&mut seeded(1));
        let mean = |term: &dyn Fn(usize) -> f32| {
            (0..200_000).map(|i| f64::from(term(i))).sum::<f64>() / 200_000.0
        };
        for (power, moment) in [(1, 0.0), (2, 1.0), (3, 0.0), (4, 3.0)] {
            assert_close(mean(&|i| draws.normal(i).powi(power)), moment, 0.03);
        }
        for other in [draws.skip(1), draws.branch(0), draws.branch(1)] {
            assert_close(mean(&|i| draws.normal(i) * other.normal(i)), 0.0, 0.01);
        }
        assert_close(mean(&|i| draws.uniform(i) * draws.below(i, 9) as f32), 2.0, 0.01);
    }
}
