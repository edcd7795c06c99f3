//! t-SNE's repulsion on a few points from many: the inner loop of the exact and Barnes-Hut sums.
//! Each target has a lane to itself, so nothing is summed across lanes.

use pulp::{Arch, Simd, WithSimd};

/// Targets at a time: a whole number of vectors on every processor.
pub const GROUP: usize = 16;

/// A point, or a crowd of them at their centre.
#[derive(Clone, Copy)]
pub struct Source<const D: usize> {
    pub position: [f32; D],
    pub mass: f32,
}

/// With k = 1 / (1 + d²).
#[derive(Clone, Copy)]
pub struct Push<const D: usize> {
    /// Σ mass · k, which includes the target itself if it is a source.
    pub kernel_sum: f32,
    /// Σ mass · k² · (target − source)
    pub force: [f32; D],
}

impl<const D: usize> Push<D> {
    pub const NONE: Self = Self { kernel_sum: 0.0, force: [0.0; D] };
}

/// There are at most [`GROUP`] targets, and an output for each.
pub fn repel<const D: usize>(targets: &[Source<D>], sources: &[Source<D>], out: &mut [Push<D>]) {
    Arch::new().dispatch(Repel { targets, sources, out });
}

struct Repel<'a, const D: usize> {
    targets: &'a [Source<D>],
    sources: &'a [Source<D>],
    out: &'a mut [Push<D>],
}

impl<const D: usize> WithSimd for Repel<'_, D> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let (zero, one) = (simd.splat_f32s(0.0), simd.splat_f32s(1.0));
        for (targets, out) in
            self.targets.chunks(S::F32_LANES).zip(self.out.chunks_mut(S::F32_LANES))
        {
            let mut lanes = [[0.0; GROUP]; D];
            for (lane, target) in targets.iter().enumerate() {
                (0..D).for_each(|axis| lanes[axis][lane] = target.position[axis]);
            }
            // Opaque, here and below, or the compiler assembles the vectors anew for every source.
            let mut own = [zero; D];
            for (own, lanes) in own.iter_mut().zip(std::hint::black_box(&lanes)) {
                *own = S::as_simd_f32s(lanes).0[0];
            }
            let (mut kernel_sum, mut force) = (zero, [zero; D]);
            for source in self.sources {
                let (mut offsets, mut inverse) = (own, one);
                for (offset, &position) in offsets.iter_mut().zip(&source.position) {
                    *offset = simd.sub_f32s(*offset, simd.splat_f32s(position));
                    inverse = simd.mul_add_e_f32s(*offset, *offset, inverse);
                }
                let kernel = simd.div_f32s(one, inverse);
                let weighted = simd.mul_f32s(kernel, simd.splat_f32s(source.mass));
                kernel_sum = simd.add_f32s(kernel_sum, weighted);
                for (force, offset) in force.iter_mut().zip(offsets) {
                    *force = simd.mul_add_e_f32s(simd.mul_f32s(weighted, kernel), offset, *force);
                }
            }
            let (kernel_sum, force) = std::hint::black_box(([kernel_sum], force));
            for (lane, out) in out.iter_mut().enumerate() {
                let at = |axis| bytemuck::cast_slice(&force)[axis * S::F32_LANES + lane];
                let kernel_sum = bytemuck::cast_slice(&kernel_sum)[lane];
                *out = Push { kernel_sum, force: std::array::from_fn(at) };
            }
        }
    }
}
