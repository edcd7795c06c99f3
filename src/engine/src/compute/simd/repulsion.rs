//! t-SNE's repulsion on a few target points from many source points: the inner loop of the exact
//! and Barnes-Hut sums. Each target has its own vector lane, so nothing is summed across lanes.

use pulp::{Arch, Simd, WithSimd};

/// The most targets per call: a whole number of vectors on every processor.
pub const GROUP: usize = 16;

/// One point, or `mass` points represented by their centre.
#[derive(Clone, Copy)]
pub struct Source<const D: usize> {
    pub position: [f32; D],
    pub mass: f32,
}

/// The repulsion on one target, summed over the sources, with k = 1 / (1 + d²).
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

impl<const D: usize> From<&[f32; D]> for Source<D> {
    #[inline(always)]
    fn from(&position: &[f32; D]) -> Self {
        Self { position, mass: 1.0 }
    }
}

impl<const D: usize> From<&Self> for Source<D> {
    #[inline(always)]
    fn from(source: &Self) -> Self {
        *source
    }
}

/// Writes the repulsion on each of up to [`GROUP`] `targets` to `out`.
pub fn repel<'a, P, const D: usize>(targets: &'a [P], sources: &'a [P], out: &'a mut [Push<D>])
where
    &'a P: Into<Source<D>>,
{
    Arch::new().dispatch(Repel { targets, sources, out });
}

struct Repel<'a, P, const D: usize> {
    targets: &'a [P],
    sources: &'a [P],
    out: &'a mut [Push<D>],
}

impl<'a, P, const D: usize> WithSimd for Repel<'a, P, D>
where
    &'a P: Into<Source<D>>,
{
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let zero = simd.splat_f32s(0.0);
        for (targets, out) in
            self.targets.chunks(S::F32_LANES).zip(self.out.chunks_mut(S::F32_LANES))
        {
            let mut lanes = [[0.0; GROUP]; D];
            for (lane, target) in targets.iter().enumerate() {
                (0..D).for_each(|axis| lanes[axis][lane] = target.into().position[axis]);
            }
            // Without `black_box`, here and below, the compiler rebuilds the vectors for every
            // source.
            let mut target = [zero; D];
            for (target, lanes) in target.iter_mut().zip(std::hint::black_box(&lanes)) {
                *target = S::as_simd_f32s(lanes).0[0];
            }
            let mut sums = Sums { simd, target, kernel: zero, force: [zero; D] };
            sums.add_all(self.sources);
            let (kernel_sum, force) = std::hint::black_box(([sums.kernel], sums.force));
            for (lane, out) in out.iter_mut().enumerate() {
                let at = |axis| bytemuck::cast_slice(&force)[axis * S::F32_LANES + lane];
                let kernel_sum = bytemuck::cast_slice(&kernel_sum)[lane];
                *out = Push { kernel_sum, force: std::array::from_fn(at) };
            }
        }
    }
}

/// The positions of one vector of targets, and the running sums of their [`Push`].
struct Sums<S: Simd, const D: usize> {
    simd: S,
    target: [S::f32s; D],
    kernel: S::f32s,
    force: [S::f32s; D],
}

impl<S: Simd, const D: usize> Sums<S, D> {
    #[inline(always)]
    fn add_all<'a, P>(&mut self, sources: &'a [P])
    where
        &'a P: Into<Source<D>>,
    {
        let (simd, one) = (self.simd, self.simd.splat_f32s(1.0));
        // Division is the slow part, so two sources share one division: 1 / a = b / (a · b).
        let pairs = sources.chunks_exact(2);
        for source in pairs.remainder() {
            let (offsets, inverse) = self.offsets(source.into());
            self.add(source.into(), offsets, simd.div_f32s(one, inverse));
        }
        for pair in pairs {
            let (first, second) = ((&pair[0]).into(), (&pair[1]).into());
            let ((first_offsets, a), (second_offsets, b)) =
                (self.offsets(first), self.offsets(second));
            let both = simd.div_f32s(one, simd.mul_f32s(a, b));
            self.add(first, first_offsets, simd.mul_f32s(both, b));
            self.add(second, second_offsets, simd.mul_f32s(both, a));
        }
    }

    /// Returns target − source along each axis, and 1 + d².
    #[inline(always)]
    fn offsets(&self, source: Source<D>) -> ([S::f32s; D], S::f32s) {
        let (simd, mut offsets, mut inverse) = (self.simd, self.target, self.simd.splat_f32s(1.0));
        for (offset, position) in offsets.iter_mut().zip(source.position) {
            *offset = simd.sub_f32s(*offset, simd.splat_f32s(position));
            inverse = simd.mul_add_e_f32s(*offset, *offset, inverse);
        }
        (offsets, inverse)
    }

    #[inline(always)]
    fn add(&mut self, source: Source<D>, offsets: [S::f32s; D], kernel: S::f32s) {
        let simd = self.simd;
        let weighted = simd.mul_f32s(kernel, simd.splat_f32s(source.mass));
        self.kernel = simd.add_f32s(self.kernel, weighted);
        for (force, offset) in self.force.iter_mut().zip(offsets) {
            *force = simd.mul_add_e_f32s(simd.mul_f32s(weighted, kernel), offset, *force);
        }
    }
}
