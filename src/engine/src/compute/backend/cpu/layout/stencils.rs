//! The kernel k = 1 / (1 + r²), split by scale into filters for each level of a pyramid.
//!
//! As in Ewald summation, k · exp(−t (1 + r²)) is short and what it leaves of k is smooth. Each level
//! takes the part between its own t and the next level's, which is a quarter of that.

use nalgebra::DMatrix;

/// The nodes that a filter reaches on each side.
pub const REACH: usize = 8;
pub const TAPS: usize = 2 * REACH + 1;
/// A level's square filter is very nearly the sum of this many separable ones.
pub const RANK: usize = 2;
/// A level's t times its spacing squared. More leaves it a part too sharp for its nodes, and less
/// leaves the level below a part too wide for its reach.
const SHARPNESS: f64 = 0.4;
/// The filter that undoes the splines' blur has faded to 1e-6 after this many nodes.
const RINGING: usize = 24;

/// Each is the weights at 0, 1, … [`REACH`] nodes away.
pub struct Separable {
    pub down: [f32; REACH + 1],
    pub across: [f32; REACH + 1],
}

/// What is left of k for a level with this spacing and those above it. The lowest has all of k.
fn remainder(level: usize, spacing: f64, squared: f64) -> f64 {
    let t = if level == 0 { f64::INFINITY } else { SHARPNESS / (spacing * spacing) };
    -(-t * (1.0 + squared)).exp_m1() / (1.0 + squared)
}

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

/// The filter [2 reach + 1, 2 reach + 1] for all that is left at the top, and a constant that is
/// taken out of it. On a layout that is still tiny, k differs from that by less than its rounding.
pub fn top(level: usize, spacing: f64, reach: usize) -> (Vec<f32>, f64) {
    let peak = remainder(level, spacing, 0.0);
    let filter = sharpened(reach, spacing, |r2| remainder(level, spacing, r2) - peak);
    (filter.iter().map(|&weight| weight as f32).collect(), peak)
}

/// A function of r² at the nodes within `reach`, less the blur of spreading and of reading back.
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
