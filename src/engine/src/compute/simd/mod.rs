//! SIMD code, for the instruction set found at run time: AVX-512, AVX2 with FMA, NEON or scalar.
//!
//! Matrix kernels use explicit vectors. Everything else is branch-free scalar code that the
//! compiler vectorises once per instruction set, inside [`vectorised!`].

pub mod math;
pub mod mutual;
mod nearest;
mod pairwise;
mod perplexity;
mod repulsion;
mod silu;

pub use nearest::{MOST_CANDIDATES, nearest};
pub use pairwise::{
    Strided, add_product, biased_product, lower_product, product, squared_distances,
    strided_product,
};
pub use perplexity::{conditional, memberships};
pub use repulsion::{GROUP, Push, Source, repel};
pub use silu::silu;

/// Compiles a block for each instruction set, and runs the best that the processor has. A function
/// called in the block is vectorised only if it is marked `#[inline(always)]`.
macro_rules! vectorised {
    ($body:expr) => {
        $crate::compute::simd::dispatch(
            #[inline(always)]
            || $body,
        )
    };
}
pub(crate) use vectorised;

// The `FnOnce` bound matters. Without it a closure is called through a shim that the compiler may
// not inline, and then runs without the wider instructions.
#[inline(always)]
pub fn dispatch<T>(body: impl FnOnce() -> T) -> T {
    pulp::Arch::new().dispatch(body)
}

/// The number of independent running sums, which let a floating-point reduction vectorise.
const LANES: usize = 8;

/// The sum over i of `term([columns[0][i], columns[1][i], …])`. The first column sets the length.
#[inline(always)]
pub fn sum_terms<const N: usize>(columns: [&[f32]; N], term: impl Fn([f32; N]) -> f32) -> f32 {
    let len = columns[0].len();
    let whole = len - len % LANES;
    let mut sums = [0.0; LANES];
    for start in (0..whole).step_by(LANES) {
        let mut chunks = [[0.0; LANES]; N];
        for (chunk, column) in chunks.iter_mut().zip(columns) {
            chunk.copy_from_slice(&column[start..start + LANES]);
        }
        for (lane, sum) in sums.iter_mut().enumerate() {
            *sum += term(std::array::from_fn(|column| chunks[column][lane]));
        }
    }
    // Without `black_box`, the compiler reshapes the loop above to suit this one final sum.
    let mut total: f32 = std::hint::black_box(sums).iter().sum();
    for rest in whole..len {
        total += term(columns.map(|column| column[rest]));
    }
    total
}

#[inline(always)]
pub fn sum(values: &[f32]) -> f32 {
    sum_terms([values], |[value]| value)
}

#[inline(always)]
pub fn dot(a: &[f32], b: &[f32]) -> f32 {
    sum_terms([a, b], |[a, b]| a * b)
}

#[inline(always)]
pub fn squared_distance(a: &[f32], b: &[f32]) -> f32 {
    sum_terms([a, b], |[a, b]| (a - b) * (a - b))
}

/// y += scale · x
#[inline(always)]
pub fn add_scaled(y: &mut [f32], scale: f32, x: &[f32]) {
    for (y, x) in y.iter_mut().zip(x) {
        *y += scale * x;
    }
}

#[inline(always)]
pub fn scale(values: &mut [f32], factor: f32) {
    for value in values {
        *value *= factor;
    }
}

/// Prefetches the first four cache lines of many scattered rows, in a loop tight enough for the
/// cache misses to overlap. Later work on the rows then does not wait for memory.
#[inline(always)]
pub fn prefetch<'a, T: Copy + 'a>(rows: impl Iterator<Item = &'a [T]>) {
    for row in rows {
        row.iter().step_by(64 / size_of::<T>()).take(4).for_each(|&value| {
            std::hint::black_box(value);
        });
    }
}
