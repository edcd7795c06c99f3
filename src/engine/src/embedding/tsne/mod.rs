//! Non-parametric t-SNE: gradient descent on the points themselves.
//!
//! Without its factor of 4, as is the custom, the gradient of KL(P ‖ Q) for a point is
//! Σⱼ pᵢⱼ kᵢⱼ (yᵢ − yⱼ) − Σⱼ kᵢⱼ² (yᵢ − yⱼ) / Z. The first sum, the pull, runs over the sparse P. The
//! second, the push, runs over all points, and each [`Method`] is a way to get it.

mod barnes_hut;
mod exact;
mod interpolation;
mod joint;
pub mod prepare;

pub use joint::Joint;

use crate::{Error, Matrix, Progress, Result};
use interpolation::Grid;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

const MOMENTUM: f32 = 0.8;
const MIN_GAIN: f32 = 0.01;
/// The furthest that a point moves along an axis in one step. A rate that suits the crowd would
/// otherwise fling a point with many neighbours out of the picture.
const MAX_STEP: f32 = 5.0;
/// Points per parallel task.
const TASK_POINTS: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Method {
    Exact,
    BarnesHut,
    /// For two dimensions.
    Fft,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kernel {
    /// 1 / (1 + d²)
    Student,
    /// exp(−d²), for the exact method. The forces then lack one factor of the kernel.
    Gaussian,
}

#[derive(Clone, Copy, Deserialize)]
pub struct LayoutOptions {
    pub method: Method,
    pub kernel: Kernel,
    /// Barnes-Hut takes a box as one point if its diagonal is at most this times its distance.
    pub theta: f32,
    pub early_exaggeration: f32,
    pub early_iterations: usize,
    pub late_exaggeration: f32,
    /// Early, then late.
    pub learning_rate: [f32; 2],
    /// The iteration to stop at.
    pub iterations: usize,
}

/// All that a run carries from one iteration to the next. The matrices are [points, 1 to 3].
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Layout {
    pub coordinates: Matrix,
    pub velocity: Matrix,
    /// Each coordinate's own multiple of the learning rate.
    pub gains: Matrix,
    pub iteration: usize,
    /// KL(P ‖ Q), without exaggeration.
    pub divergence: f64,
}

impl Layout {
    pub fn at(coordinates: Matrix) -> Self {
        let (rows, cols) = coordinates.dim();
        let (velocity, gains) =
            (Matrix::zeros((rows, cols)), Matrix::from_shape_fn((rows, cols), |_| 1.0));
        Self { coordinates, velocity, gains, iteration: 0, divergence: f64::NAN }
    }

    /// Runs on to `options.iterations`. Stopping on the way and going on changes nothing.
    pub fn advance(self, p: &Joint, options: &LayoutOptions, progress: &Progress) -> Result<Self> {
        // A single dimension is laid out as two, the second of which stays zero.
        match self.coordinates.ncols() {
            1 | 2 => self.descend::<2>(p, options, progress),
            _ => self.descend::<3>(p, options, progress),
        }
    }

    fn descend<const D: usize>(
        self,
        p: &Joint,
        options: &LayoutOptions,
        progress: &Progress,
    ) -> Result<Self> {
        let [mut y, mut velocity, mut gains] =
            [&self.coordinates, &self.velocity, &self.gains].map(|values| p.arrange::<D>(values));
        p.unite(&mut y);
        let (mut pull, mut push, mut grid) = (y.clone(), y.clone(), Grid::default());

        progress.begin("layout", options.iterations.saturating_sub(self.iteration));
        for iteration in self.iteration..options.iterations {
            let early = iteration < options.early_iterations;
            let exaggeration =
                if early { options.early_exaggeration } else { options.late_exaggeration };
            let learning_rate = options.learning_rate[usize::from(!early)];
            let (z, ()) = rayon::join(
                || repulsion(&y, options, &mut grid, &mut push, progress),
                || p.pull(&y, options.kernel, &mut pull),
            );
            p.unite(&mut pull);
            p.unite(&mut push);
            let push_weight = (1.0 / z?) as f32;
            let [y, velocity, gains] =
                [&mut y, &mut velocity, &mut gains].map(|x| x.as_flattened_mut());
            let values =
                (y, velocity, gains, pull.as_flattened(), push.as_flattened()).into_par_iter();
            values.with_min_len(16 * TASK_POINTS).for_each(|(y, velocity, gain, pull, push)| {
                let gradient = exaggeration * pull - push_weight * push;
                // A coordinate that keeps its direction speeds up.
                *gain = if gradient * *velocity < 0.0 {
                    *gain + 0.2
                } else {
                    (0.8 * *gain).max(MIN_GAIN)
                };
                *velocity = (MOMENTUM * *velocity - learning_rate * *gain * gradient)
                    .clamp(-MAX_STEP, MAX_STEP);
                *y += *velocity;
            });
            progress.advance(1)?;
        }

        let z = repulsion(&y, options, &mut grid, &mut push, progress)?;
        let divergence = p.divergence(&y, options.kernel, z);
        let [coordinates, velocity, gains] =
            [y, velocity, gains].map(|values| p.restore(&values, self.coordinates.ncols()));
        Ok(Self {
            coordinates,
            velocity,
            gains,
            iteration: self.iteration.max(options.iterations),
            divergence,
        })
    }
}

/// Writes each point's push, and returns Z.
fn repulsion<const D: usize>(
    y: &[[f32; D]],
    options: &LayoutOptions,
    grid: &mut Grid,
    push: &mut [[f32; D]],
    progress: &Progress,
) -> Result<f64> {
    if !y.as_flattened().iter().fold(true, |finite, x| finite & x.is_finite()) {
        return Err(Error::Diverged("layout"));
    }
    let z = match options.method {
        Method::Exact => exact::repulsion(y, options.kernel, push, progress)?,
        Method::BarnesHut => barnes_hut::repulsion(y, options.theta, push, progress)?,
        Method::Fft => grid.repulsion(y, push),
    };
    if z > 0.0 { Ok(z) } else { Err(Error::Diverged("layout")) }
}

#[inline(always)]
fn offset<const D: usize>(a: [f32; D], b: [f32; D]) -> ([f32; D], f32) {
    let offset: [f32; D] = std::array::from_fn(|axis| a[axis] - b[axis]);
    (offset, offset.iter().map(|x| x * x).sum())
}

/// The lowest and the highest value along each axis.
fn bounds<const D: usize>(points: impl Iterator<Item = [f32; D]>) -> ([f32; D], [f32; D]) {
    points.fold(([f32::MAX; D], [f32::MIN; D]), |(low, high), point| {
        let low = std::array::from_fn(|i| if point[i] < low[i] { point[i] } else { low[i] });
        (low, std::array::from_fn(|i| if point[i] > high[i] { point[i] } else { high[i] }))
    })
}

#[cfg(test)]
mod tests;
