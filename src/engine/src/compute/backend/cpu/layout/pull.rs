//! The pull: the attraction between neighbours, summed over the sparse P.

use crate::compute::backend::{EDGES, Kernel, PATCH, Patch, SparseAffinities};
use crate::compute::parallel;
use pulp::{Arch, Simd, WithSimd};

pub fn pull<const D: usize>(
    affinities: &SparseAffinities,
    y: &[[f32; D]],
    kernel: Kernel,
    out: &mut [[f32; D]],
) {
    let tail_weight = f32::from(kernel == Kernel::Student);
    let tasks = affinities.patches.iter().zip(y.chunks(PATCH)).zip(out.chunks_mut(PATCH));
    parallel::each(tasks, |((patch, own), out)| {
        Arch::new().dispatch(Pull { patch, own, y, tail_weight, out })
    });
}

struct Pull<'a, const D: usize> {
    patch: &'a Patch,
    /// The positions of the patch's points.
    own: &'a [[f32; D]],
    y: &'a [[f32; D]],
    /// 1 for Student's kernel. 0 for the Gaussian, whose pull has no factor of k.
    tail_weight: f32,
    out: &'a mut [[f32; D]],
}

impl<const D: usize> WithSimd for Pull<'_, D> {
    type Output = ();

    /// Σ p · offset / (1 + tail_weight · d²)
    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let (one, tail_weight) = (simd.splat_f32s(1.0), simd.splat_f32s(self.tail_weight));
        for ((row, own), out) in self.patch.rows().zip(self.own).zip(self.out) {
            let mut sums = [simd.splat_f32s(0.0); D];
            for edges in row {
                let mut axes = [[0.0; EDGES]; D];
                for (lane, &to) in edges.to.iter().enumerate() {
                    let other = self.y[to as usize];
                    (0..D).for_each(|axis| axes[axis][lane] = other[axis]);
                }
                for (vector, &p) in S::as_simd_f32s(&edges.p).0.iter().enumerate() {
                    let (mut offsets, mut distance) = (sums, simd.splat_f32s(0.0));
                    for ((offset, axis), &own) in offsets.iter_mut().zip(&axes).zip(own) {
                        *offset =
                            simd.sub_f32s(simd.splat_f32s(own), S::as_simd_f32s(axis).0[vector]);
                        distance = simd.mul_add_e_f32s(*offset, *offset, distance);
                    }
                    let weight = simd.div_f32s(p, simd.mul_add_e_f32s(tail_weight, distance, one));
                    for (sum, offset) in sums.iter_mut().zip(offsets) {
                        *sum = simd.mul_add_e_f32s(weight, offset, *sum);
                    }
                }
            }
            out.iter_mut().zip(sums).for_each(|(out, sum)| *out = simd.reduce_sum_f32s(sum));
        }
    }
}
