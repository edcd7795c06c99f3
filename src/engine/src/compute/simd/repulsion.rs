//! t-SNE's repulsion on a few points from many: the inner loop of a minibatch's loss, and of the
//! exact and Barnes-Hut sums.
//! Each target has a lane to itself, so nothing is summed across lanes.

use pulp::{Arch, Simd, WithSimd};

/// Targets at a time: a whole number of vectors on every processor.
pub const GROUP: usize = 16;

#[derive(Clone, Copy)]
pub enum Tail {
    /// k = w
    Cauchy,
    /// k = w^¾, which is Student's with half a degree of freedom.
    Heavy,
}

/// A point, or a crowd of them at their centre.
#[derive(Clone, Copy)]
pub struct Source<const D: usize> {
    pub position: [f32; D],
    pub mass: f32,
}

/// With w = 1 / (1 + d²), and the kernel k that the [`Tail`] makes of it.
#[derive(Clone, Copy)]
pub struct Push<const D: usize> {
    /// Σ mass · k, which includes the target itself if it is a source.
    pub kernel_sum: f32,
    /// Σ mass · k · w · (target − source)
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

/// There are at most [`GROUP`] targets, and an output for each.
pub fn repel<'a, P, const D: usize>(
    tail: Tail,
    targets: &'a [P],
    sources: &'a [P],
    out: &'a mut [Push<D>],
) where
    &'a P: Into<Source<D>>,
{
    Arch::new().dispatch(Repel { tail, targets, sources, out });
}

struct Repel<'a, P, const D: usize> {
    tail: Tail,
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
            // Opaque, here and below, or the compiler assembles the vectors anew for every source.
            let mut own = [zero; D];
            for (own, lanes) in own.iter_mut().zip(std::hint::black_box(&lanes)) {
                *own = S::as_simd_f32s(lanes).0[0];
            }
            let mut sums = Sums { simd, own, kernel: zero, force: [zero; D] };
            match self.tail {
                Tail::Cauchy => sums.add_cauchy(self.sources),
                Tail::Heavy => sums.add_heavy(self.sources),
            }
            let (kernel_sum, force) = std::hint::black_box(([sums.kernel], sums.force));
            for (lane, out) in out.iter_mut().enumerate() {
                let at = |axis| bytemuck::cast_slice(&force)[axis * S::F32_LANES + lane];
                let kernel_sum = bytemuck::cast_slice(&kernel_sum)[lane];
                *out = Push { kernel_sum, force: std::array::from_fn(at) };
            }
        }
    }
}

/// A vector of targets, and their running [`Push`].
struct Sums<S: Simd, const D: usize> {
    simd: S,
    own: [S::f32s; D],
    kernel: S::f32s,
    force: [S::f32s; D],
}

impl<S: Simd, const D: usize> Sums<S, D> {
    #[inline(always)]
    fn add_cauchy<'a, P>(&mut self, sources: &'a [P])
    where
        &'a P: Into<Source<D>>,
    {
        let (simd, one) = (self.simd, self.simd.splat_f32s(1.0));
        // Division is the slow part, so two sources share one: 1 / a = b / (a · b).
        let pairs = sources.chunks_exact(2);
        for source in pairs.remainder() {
            let (offsets, inverse) = self.offsets(source.into());
            self.add(source.into(), offsets, [simd.div_f32s(one, inverse); 2]);
        }
        for pair in pairs {
            let (first, second) = ((&pair[0]).into(), (&pair[1]).into());
            let ((first_offsets, a), (second_offsets, b)) =
                (self.offsets(first), self.offsets(second));
            let both = simd.div_f32s(one, simd.mul_f32s(a, b));
            self.add(first, first_offsets, [simd.mul_f32s(both, b); 2]);
            self.add(second, second_offsets, [simd.mul_f32s(both, a); 2]);
        }
    }

    /// w^¼ is guessed from a float's bits, which are nearly its logarithm. Two steps of Newton's
    /// method bring it within 2e-5.
    #[inline(always)]
    fn add_heavy<'a, P>(&mut self, sources: &'a [P])
    where
        &'a P: Into<Source<D>>,
    {
        let simd = self.simd;
        // Several at a time, since each is one long chain of operations.
        for sources in sources.chunks(4) {
            let mut all = [(self.own, self.kernel, self.kernel); 4];
            for (index, (offsets, inverse, root)) in all.iter_mut().enumerate() {
                (*offsets, *inverse) =
                    self.offsets(sources.get(index).unwrap_or(&sources[0]).into());
                let quarter = simd
                    .wrapping_dyn_shr_u32s(simd.transmute_u32s_f32s(*inverse), simd.splat_u32s(2));
                *root =
                    simd.transmute_f32s_u32s(simd.sub_u32s(simd.splat_u32s(0x4f58_cae5), quarter));
                *inverse = simd.mul_f32s(*inverse, simd.splat_f32s(-0.25));
            }
            for _ in 0..2 {
                for (_, slope, root) in &mut all {
                    let square = simd.mul_f32s(*root, *root);
                    let step = simd.mul_add_e_f32s(
                        simd.mul_f32s(square, square),
                        *slope,
                        simd.splat_f32s(1.25),
                    );
                    *root = simd.mul_f32s(*root, step);
                }
            }
            for (index, (offsets, _, root)) in all.into_iter().enumerate() {
                if let Some(source) = sources.get(index) {
                    let square = simd.mul_f32s(root, root);
                    self.add(
                        source.into(),
                        offsets,
                        [simd.mul_f32s(square, root), simd.mul_f32s(square, square)],
                    );
                }
            }
        }
    }

    /// Also 1 + d².
    #[inline(always)]
    fn offsets(&self, source: Source<D>) -> ([S::f32s; D], S::f32s) {
        let (simd, mut offsets, mut inverse) = (self.simd, self.own, self.simd.splat_f32s(1.0));
        for (offset, position) in offsets.iter_mut().zip(source.position) {
            *offset = simd.sub_f32s(*offset, simd.splat_f32s(position));
            inverse = simd.mul_add_e_f32s(*offset, *offset, inverse);
        }
        (offsets, inverse)
    }

    #[inline(always)]
    fn add(&mut self, source: Source<D>, offsets: [S::f32s; D], [kernel, w]: [S::f32s; 2]) {
        let simd = self.simd;
        let weighted = simd.mul_f32s(kernel, simd.splat_f32s(source.mass));
        self.kernel = simd.add_f32s(self.kernel, weighted);
        for (force, offset) in self.force.iter_mut().zip(offsets) {
            *force = simd.mul_add_e_f32s(simd.mul_f32s(weighted, w), offset, *force);
        }
    }
}
