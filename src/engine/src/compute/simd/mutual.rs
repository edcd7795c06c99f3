//! t-SNE's repulsion between all the points of a minibatch, in two dimensions. Each pair is visited
//! once, and its force is applied to both points.
//!
//! The pairs (i, i + gap) are split among [`SHIFTS`] tasks, by `shift = gap % SHIFTS`. A task
//! offsets a copy of the points by its shift, so that both sides of a pair load as whole vectors.

use pulp::{Arch, Simd, WithSimd};

/// The number of tasks. It is a multiple of the vector width on every processor.
pub const SHIFTS: usize = 16;
/// The number of source vectors handled at a time. Each needs one long chain of dependent
/// operations, and the processor can overlap separate chains.
const CHAINS: usize = 4;
/// The coordinate of padding points, so far from all others that their force is negligible.
const FAR: f32 = 1e7;

/// The map's kernel k, as a function of w = 1 / (1 + d²).
#[derive(Clone, Copy)]
pub enum Tail {
    /// k = w
    Cauchy,
    /// k = w^¾: Student's t kernel with half a degree of freedom.
    Heavy,
}

/// The number of values held per axis for this many points, including padding.
pub fn padded(points: usize) -> usize {
    points.next_multiple_of(SHIFTS) + (CHAINS - 1) * SHIFTS
}

/// Runs the task for one `shift`. Writes its part of each point's Σⱼ k · w · (yᵢ − yⱼ) to the start
/// of `scratch`, as [2, padded], and returns its part of Σ k over i < j. `axes` holds the
/// coordinates as [2, points], and `scratch` has 8 · padded values. Points 2i and 2i + 1 are a pair
/// of neighbours, and do not repel each other.
pub fn repel_mutually(tail: Tail, axes: &[f32], shift: usize, scratch: &mut [f32]) -> f32 {
    let (points, len) = (axes.len() / 2, padded(axes.len() / 2));
    let (forces, positions) = scratch[..8 * len].split_at_mut(4 * len);
    // Four rows: the targets' two axes, and then the sources' two axes, which are shifted.
    for (index, row) in positions.chunks_mut(len).enumerate() {
        let values = &axes[index % 2 * points..][..points][(index / 2 * shift).min(points)..];
        let (head, padding) = row.split_at_mut(values.len());
        head.copy_from_slice(values);
        padding.fill(if index < 2 { FAR } else { -FAR });
    }
    forces.fill(0.0);
    let (forces, reactions) = forces.split_at_mut(2 * len);
    let (targets, sources) = positions.split_at(2 * len);
    let task = Task { tail, points, shift, targets, sources, forces, reactions };
    Arch::new().dispatch(task)
}

/// The slices are [2, padded]. `forces` act on the `targets`, and the opposite `reactions` on the
/// `sources`. Entry i of `sources` and `reactions` belongs to point i + `shift`.
struct Task<'a> {
    tail: Tail,
    points: usize,
    shift: usize,
    targets: &'a [f32],
    sources: &'a [f32],
    forces: &'a mut [f32],
    reactions: &'a mut [f32],
}

impl WithSimd for Task<'_> {
    type Output = f32;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> f32 {
        let (len, step, zero) =
            (self.targets.len() / 2, SHIFTS / S::F32_LANES, simd.splat_f32s(0.0));
        let (half, end) = (len / S::F32_LANES, self.points.div_ceil(S::F32_LANES));
        // A mask for each target's first source, whose gap is the shift itself. It drops a gap of
        // 0, which is the point itself, and a gap of 1 from an even point, which is its neighbour.
        let first_mask: [f32; SHIFTS] =
            std::array::from_fn(|lane| f32::from(self.shift + lane % 2 > 1));
        let (targets, sources) = (S::as_simd_f32s(self.targets).0, S::as_simd_f32s(self.sources).0);
        let (reactions, mut kernel_sum) = (S::as_mut_simd_f32s(self.reactions).0, zero);
        for target in 0..end {
            let (y_i, mut force) = ([targets[target], targets[half + target]], [zero; 2]);
            let mut mask = S::as_simd_f32s(&first_mask).0[target % step];
            for first in (target..end).step_by(CHAINS * step) {
                let (mut offsets, mut inverses) = ([y_i; CHAINS], [simd.splat_f32s(1.0); CHAINS]);
                for (chain, (offsets, inverse)) in offsets.iter_mut().zip(&mut inverses).enumerate()
                {
                    for (axis, offset) in offsets.iter_mut().enumerate() {
                        *offset =
                            simd.sub_f32s(*offset, sources[axis * half + first + chain * step]);
                        *inverse = simd.mul_add_e_f32s(*offset, *offset, *inverse);
                    }
                }
                let mut kernels = kernels(simd, self.tail, inverses);
                kernels[0].0 = simd.mul_f32s(kernels[0].0, mask);
                mask = simd.splat_f32s(1.0);
                for (chain, ((kernel, w), offsets)) in kernels.into_iter().zip(offsets).enumerate()
                {
                    kernel_sum = simd.add_f32s(kernel_sum, kernel);
                    let strength = simd.mul_f32s(kernel, w);
                    for (axis, offset) in offsets.into_iter().enumerate() {
                        let reaction = &mut reactions[axis * half + first + chain * step];
                        force[axis] = simd.mul_add_e_f32s(strength, offset, force[axis]);
                        *reaction = simd.mul_add_e_f32s(strength, offset, *reaction);
                    }
                }
            }
            let forces = S::as_mut_simd_f32s(self.forces).0;
            [forces[target], forces[half + target]] = force;
        }
        for (forces, reactions) in self.forces.chunks_mut(len).zip(self.reactions.chunks(len)) {
            super::add_scaled(&mut forces[self.shift..], -1.0, reactions);
        }
        simd.reduce_sum_f32s(kernel_sum)
    }
}

/// Returns (k, w) for each of the `inverses`, which are 1 + d².
#[inline(always)]
fn kernels<S: Simd>(
    simd: S,
    tail: Tail,
    inverses: [S::f32s; CHAINS],
) -> [(S::f32s, S::f32s); CHAINS] {
    let one = simd.splat_f32s(1.0);
    let mut out = [(one, one); CHAINS];
    for (out, inverse) in out.iter_mut().zip(inverses) {
        *out = match tail {
            Tail::Cauchy => [simd.div_f32s(one, inverse); 2].into(),
            Tail::Heavy => {
                // A first guess at w^¼ comes from the float's bits, which are nearly its logarithm.
                // Three terms of the series for (1 − e)^(−¼) bring the guess within 5e-5.
                let quarter = simd
                    .wrapping_dyn_shr_u32s(simd.transmute_u32s_f32s(inverse), simd.splat_u32s(2));
                let guess =
                    simd.transmute_f32s_u32s(simd.sub_u32s(simd.splat_u32s(0x4f58_cae5), quarter));
                let square = simd.mul_f32s(guess, guess);
                let e = simd.negate_mul_add_e_f32s(simd.mul_f32s(square, square), inverse, one);
                let mut series = simd.splat_f32s(15.0 / 128.0);
                for coefficient in [5.0 / 32.0, 0.25, 1.0] {
                    series = simd.mul_add_e_f32s(series, e, simd.splat_f32s(coefficient));
                }
                let root = simd.mul_f32s(guess, series);
                let square = simd.mul_f32s(root, root);
                (simd.mul_f32s(square, root), simd.mul_f32s(square, square))
            }
        };
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::RowMajor;
    use crate::compute::{matrix, random};
    use crate::testing::assert_close;

    #[test]
    fn the_tasks_add_up_to_the_sum_over_all_pairs() {
        for (points, (tail, power)) in [4, 18, 64, 150].into_iter().flat_map(|points| {
            [(Tail::Cauchy, 1.0), (Tail::Heavy, 0.75)].map(|kind| (points, kind))
        }) {
            let y = matrix::normal(2, points, &mut random::seeded(1)) * 3.0;
            let (mut scratch, mut found, mut total) =
                (vec![1.0; 8 * padded(points)], vec![0.0; 2 * padded(points)], 0.0);
            for shift in 0..SHIFTS {
                total += 2.0 * repel_mutually(tail, y.values(), shift, &mut scratch);
                super::super::add_scaled(&mut found, 1.0, &scratch);
            }
            let offset = |axis, i, j| f64::from(y[[axis, i]] - y[[axis, j]]);
            let w = |i, j| 1.0 / (1.0 + offset(0, i, j).powi(2) + offset(1, i, j).powi(2));
            let others = |i: usize| (0..points).filter(move |j| j / 2 != i / 2);
            let kernels = (0..points).flat_map(|i| others(i).map(move |j| w(i, j).powf(power)));
            assert_close(total, kernels.sum::<f64>(), 1e-4);
            for (axis, i) in (0..2).flat_map(|axis| (0..points).map(move |i| (axis, i))) {
                let push = others(i).map(|j| w(i, j).powf(power + 1.0) * offset(axis, i, j));
                assert_close(found[axis * padded(points) + i], push.sum::<f64>(), 3e-4);
            }
        }
    }
}
