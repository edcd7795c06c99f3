//! The kernel k = 1 / (1 + r²), split by scale into filters for each level of a pyramid.
//!
//! As in Ewald summation, k · exp(−t (1 + r²)) has a short range, and the remainder of k is smooth.
//! Each level takes the part of k between its own t and the next level's, which is a quarter as
//! large.

use nalgebra::DMatrix;

/// The number of nodes that a filter reaches on each side of its centre.
pub const REACH: usize = 8;
pub const TAPS: usize = 2 * REACH + 1;
/// A level's square filter is very nearly the sum of this many separable ones.
pub const RANK: usize = 2;
/// A level's t times its spacing squared. A higher value makes the level's part of k too sharp for
/// its nodes. A lower value makes the part of the level below too wide for [`REACH`].
const SHARPNESS: f64 = 0.4;
/// The filter that undoes the splines' blur has faded to 1e-6 after this many nodes.
const RINGING: usize = 24;

/// A 2-D filter that is the product of two symmetric 1-D filters. Each array has the weights at
/// 0, 1, … [`REACH`] nodes from the centre.
pub struct Separable {
    pub down: [f32; REACH + 1],
    pub across: [f32; REACH + 1],
}

/// The part of k, at this `squared` distance, that is left for `level` and the levels above it. At
/// level 0 that is all of k.
fn remainder(level: usize, spacing: f64, squared: f64) -> f64 {
    let t = if level == 0 { f64::INFINITY } else { SHARPNESS / (spacing * spacing) };
    -(-t * (1.0 + squared)).exp_m1() / (1.0 + squared)
}

/// The filter for a level's own part of k, as its [`RANK`] largest separable terms.
pub fn band(level: usize, spacing: f64) -> [Separable; RANK] {
    let part = |r2| remainder(level, spacing, r2) - remainder(level + 1, 2.0 * spacing, r2);
    let eigen = sharpened(REACH, spacing, part).symmetric_eigen();
    let mut order = Vec::from_iter(0..TAPS);
    order.sort_by(|&a, &b| eigen.eigenvalues[b].abs().total_cmp(&eigen.eigenvalues[a].abs()));
    std::array::from_fn(|rank| {
        let taps = |scale: f64| {
            std::array::from_fn(|tap| {
                (scale * eigen.eigenvectors[(REACH + tap, order[rank])]) as f32
            })
        };
        Separable { down: taps(eigen.eigenvalues[order[rank]]), across: taps(1.0) }
    })
}

/// Returns the top level's filter [2 reach + 1, 2 reach + 1] for the remainder of k, and the peak
/// value that was subtracted from that remainder. While a layout is still tiny, k differs from its
/// peak by less than rounding error, so only the difference is accurate enough.
pub fn top(level: usize, spacing: f64, reach: usize) -> (Vec<f32>, f64) {
    let peak = remainder(level, spacing, 0.0);
    let filter = sharpened(reach, spacing, |r2| remainder(level, spacing, r2) - peak);
    (filter.iter().map(|&weight| weight as f32).collect(), peak)
}

/// Samples a function of r² at the nodes within `reach`, and undoes the blur that the splines add
/// in spreading the points and in reading the potential back.
fn sharpened(reach: usize, spacing: f64, function: impl Fn(f64) -> f64) -> DMatrix<f64> {
    let side = 2 * (reach + RINGING) + 1;
    let squared = |node: usize| (spacing * node.abs_diff(reach + RINGING) as f64).powi(2);
    let samples = DMatrix::from_fn(side, side, |i, j| function(squared(i) + squared(j)));
    // At the nodes a cubic B-spline is (1, 4, 1) / 6. This is the inverse of that, applied twice.
    let inverse = |lag: usize| 3f64.sqrt() * (3f64.sqrt() - 2.0).powi(lag as i32);
    let twice = |lag: usize| inverse(lag) * (3f64.sqrt() * lag as f64 + 2.0);
    let filter = DMatrix::from_fn(2 * reach + 1, side, |i, j| twice(j.abs_diff(i + RINGING)));
    &filter * samples * filter.transpose()
}
