//! Non-parametric t-SNE: gradient descent on the points themselves.

mod coarse;
mod joint;
pub mod prepare;

pub use joint::Joint;

use crate::compute::backend::{
    Backend, ForceLaw, Forces, Kernel, Method, Motion, SparseAffinities, StepSettings,
};
use crate::compute::threads::with_helpers_awake;
use crate::{Error, Matrix, Progress, Result};
use coarse::smoothed;
use serde::{Deserialize, Serialize};
use std::ops::Range;

const MOMENTUM: f32 = 0.8;
/// The furthest that a point moves along an axis in one step. A learning rate that suits most
/// points would otherwise fling a point with many neighbours far from the rest.
const MAX_STEP: f32 = 5.0;
/// With fewer groups of neighbours there is nothing to arrange, so the coarse iterations move
/// single points instead.
const FEWEST_GROUPS: usize = 10;

/// The arguments of R's `tsne_layout()` that concern the descent.
#[derive(Clone, Deserialize)]
pub struct LayoutOptions {
    pub method: Method,
    pub kernel: Kernel,
    /// The Barnes-Hut threshold. Larger values are faster and less exact.
    pub theta: f32,
    /// The iteration at which each phase but the last ends. `exaggeration` and `learning_rate` have
    /// one value per phase.
    pub ends: Vec<usize>,
    pub exaggeration: Vec<f32>,
    pub learning_rate: Vec<f32>,
    /// The iteration to stop at.
    pub iterations: usize,
    /// Before this iteration, each small group of neighbours moves as one point.
    pub coarse_iterations: usize,
}

/// The whole state of a run, from which it can be resumed. The matrices are [points, components],
/// with 1 to 3 components.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Layout {
    pub coordinates: Matrix,
    pub velocity: Matrix,
    /// Each coordinate's adaptive multiplier of the learning rate.
    pub gains: Matrix,
    pub iteration: usize,
    /// KL(P ‖ Q), without exaggeration.
    pub divergence: f64,
}

impl LayoutOptions {
    /// The options for a layout of only this `share` of the points. Learning rates are proportional
    /// to the number of points.
    pub fn for_share(&self, share: f32) -> Self {
        let learning_rate = self.learning_rate.iter().map(|rate| share * rate).collect();
        Self { learning_rate, ..self.clone() }
    }

    fn stride(&self, iteration: usize) -> StepSettings {
        let phase = self.ends.partition_point(|&end| end <= iteration);
        StepSettings {
            exaggeration: self.exaggeration[phase],
            learning_rate: self.learning_rate[phase],
            momentum: MOMENTUM,
            limit: MAX_STEP,
        }
    }
}

impl Layout {
    /// The state before the first iteration, with the points at rest at `coordinates`.
    pub fn at(coordinates: Matrix) -> Self {
        let (rows, cols) = coordinates.dim();
        let (velocity, gains) =
            (Matrix::zeros((rows, cols)), Matrix::from_shape_fn((rows, cols), |_| 1.0));
        Self { coordinates, velocity, gains, iteration: 0, divergence: f64::NAN }
    }

    /// Continues the run up to `options.iterations`. Stopping on the way and resuming gives the
    /// same result. On a GPU, resuming rebuilds the Barnes-Hut tree, so that holds only for a stop
    /// at an iteration where the tree is rebuilt anyway.
    pub fn advance<B: Backend>(
        self,
        backend: &B,
        p: &Joint,
        options: &LayoutOptions,
        progress: &Progress,
    ) -> Result<Self> {
        // A single dimension is laid out as two, the second of which stays zero.
        let (cols, dims) = (self.coordinates.ncols(), self.coordinates.ncols().max(2));
        let mut state =
            [&self.coordinates, &self.velocity, &self.gains].map(|x| p.arrange(x, dims));
        let last = self.iteration.max(options.iterations);
        let mut first_fine = options.coarse_iterations.clamp(self.iteration, last);
        if self.iteration < first_fine && p.groups(progress)?.affinities.points() < FEWEST_GROUPS {
            first_fine = self.iteration;
        }
        progress.begin("layout", last - self.iteration);
        if self.iteration < first_fine {
            let groups = p.groups(progress)?;
            let share = groups.affinities.points() as f32 / p.affinities.points() as f32;
            let mut coarse = state.map(|values| groups.of_leaders(&values, dims));
            let (options, span) = (options.for_share(share), self.iteration..first_fine);
            descend(backend, &groups.affinities, &mut coarse, &options, span, progress)?;
            state = coarse.map(|values| groups.for_members(&values, dims));
            state[0] = if first_fine < options.coarse_iterations {
                groups.loosened(&p.affinities, &state[0], dims)
            } else {
                smoothed(&p.affinities, &state[0], dims)
            };
        }
        let z = descend(backend, &p.affinities, &mut state, options, first_fine..last, progress)?;
        let divergence = p.divergence(&state[0], options.kernel, z.into());
        if !divergence.is_finite() {
            return Err(Error::Diverged("layout"));
        }
        let [coordinates, velocity, gains] = state.map(|values| p.restore(&values, cols));
        Ok(Self { coordinates, velocity, gains, iteration: last, divergence })
    }
}

/// Runs these `iterations` on `state`, which holds the coordinates, velocities and gains. Returns
/// Z, the sum of the kernel over all pairs, at the final coordinates.
fn descend<B: Backend>(
    backend: &B,
    affinities: &SparseAffinities,
    state: &mut [Vec<f32>; 3],
    options: &LayoutOptions,
    iterations: Range<usize>,
    progress: &Progress,
) -> Result<f32> {
    let (len, dims) = (state[0].len(), state[0].len() / affinities.points());
    affinities.average_duplicates(&mut state[0], dims);
    let [y, velocity, gains] = state.each_ref().map(|values| backend.buffer_from(values));
    let [pull, push, kernel_sum] = [len, len, 1].map(|len| backend.zeros(len));
    let (mut motion, mut forces) =
        (Motion { y, velocity, gains }, Forces { pull, push, kernel_sum });
    let LayoutOptions { method, kernel, theta, .. } = *options;
    let mut field = backend.field(affinities, dims, ForceLaw { method, kernel, theta });

    with_helpers_awake(affinities.patches.len() / 2, || {
        for iteration in iterations.clone() {
            backend.forces(&mut field, iteration, &motion.y, &mut forces, progress)?;
            backend.move_points(options.stride(iteration), &forces, &mut motion);
            progress.advance(1)?;
        }
        backend.forces(&mut field, iterations.end, &motion.y, &mut forces, progress)
    })?;

    for (from, to) in [motion.y, motion.velocity, motion.gains].iter().zip(state) {
        backend.download(from, to)?;
    }
    let mut z = [0.0];
    backend.download(&forces.kernel_sum, &mut z).map(|()| z[0])
}

#[cfg(test)]
mod tests;
