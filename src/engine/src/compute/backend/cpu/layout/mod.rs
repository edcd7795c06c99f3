//! Non-parametric t-SNE on the CPU: the forces, by each method, and the step along them.

mod barnes_hut;
mod exact;
mod grid;
mod pull;
mod pyramid;
mod stencils;

use super::{Buffer, Cpu};
use crate::compute::backend::{
    ForceLaw, Forces, Layouts, Method, Motion, SparseAffinities, StepSettings,
};
use crate::compute::parallel;
use crate::compute::simd::vectorised;
use crate::{Error, Progress, Result};
use bytemuck::{cast_slice, cast_slice_mut};
use grid::Grid;

/// Coordinates per parallel task.
const TASK_VALUES: usize = 8192;
// t-SNE's usual gains. A coordinate's gain rises by `GAIN_RISE` while it keeps moving downhill, and
// is otherwise multiplied by `GAIN_DECAY`. `kernels/layout.cu` has the same values.
const GAIN_RISE: f32 = 0.2;
const GAIN_DECAY: f32 = 0.8;
const MIN_GAIN: f32 = 0.01;

pub struct Field<'a> {
    affinities: &'a SparseAffinities,
    dims: usize,
    law: ForceLaw,
    grid: Grid,
}

impl Layouts for Cpu {
    type Field<'a> = Field<'a>;

    fn field<'a>(&self, affinities: &'a SparseAffinities, dims: usize, law: ForceLaw) -> Field<'a> {
        Field { affinities, dims, law, grid: Grid::default() }
    }

    fn forces(
        &self,
        field: &mut Field,
        _: usize,
        y: &Buffer,
        out: &mut Forces<Buffer>,
        progress: &Progress,
    ) -> Result<()> {
        if !vectorised!(y.iter().fold(true, |finite, x| finite & x.is_finite())) {
            return Err(Error::Diverged("layout"));
        }
        let find = if field.dims == 2 { Field::forces::<2> } else { Field::forces::<3> };
        out.kernel_sum[0] = find(field, y, &mut out.pull, &mut out.push, progress)? as f32;
        field.affinities.average_duplicates(&mut out.pull, field.dims);
        field.affinities.average_duplicates(&mut out.push, field.dims);
        if out.kernel_sum[0] > 0.0 { Ok(()) } else { Err(Error::Diverged("layout")) }
    }

    fn move_points(
        &self,
        stride: StepSettings,
        forces: &Forces<Buffer>,
        motion: &mut Motion<Buffer>,
    ) {
        let StepSettings { exaggeration, learning_rate, momentum, limit } = stride;
        let [y, velocity, gains] = [&mut motion.y, &mut motion.velocity, &mut motion.gains]
            .map(|values| values.chunks_mut(TASK_VALUES));
        let [pull, push] = [&forces.pull, &forces.push].map(|all| all.chunks(TASK_VALUES));
        let push_weight = 1.0 / forces.kernel_sum[0];
        parallel::each(
            y.zip(velocity).zip(gains).zip(pull.zip(push)),
            |(((y, velocity), gains), (pull, push))| {
                let state = y.iter_mut().zip(velocity).zip(gains);
                vectorised!(for (((y, velocity), gain), (pull, push)) in
                    state.zip(pull.iter().zip(push))
                {
                    let gradient = exaggeration * pull - push_weight * push;
                    let onward = gradient * *velocity < 0.0;
                    *gain =
                        if onward { *gain + GAIN_RISE } else { (GAIN_DECAY * *gain).max(MIN_GAIN) };
                    *velocity = momentum * *velocity - learning_rate * *gain * gradient;
                    *velocity = velocity.clamp(-limit, limit);
                    *y += *velocity;
                })
            },
        );
    }
}

impl Field<'_> {
    /// Writes the pull and the push, and returns Z, the kernel's sum over all pairs.
    fn forces<const D: usize>(
        &mut self,
        y: &[f32],
        pull: &mut [f32],
        push: &mut [f32],
        progress: &Progress,
    ) -> Result<f64> {
        let (ForceLaw { method, kernel, theta }, points) = (self.law, cast_slice::<_, [f32; D]>(y));
        let repel = || match method {
            Method::Exact => exact::repulsion(points, kernel, cast_slice_mut(push), progress),
            Method::BarnesHut => {
                barnes_hut::repulsion(points, theta, cast_slice_mut(push), progress)
            }
            Method::Grid => Ok(self.grid.repulsion(cast_slice(y), cast_slice_mut(push))),
        };
        parallel::join(repel, || pull::pull(self.affinities, points, kernel, cast_slice_mut(pull)))
            .0
    }
}

/// Returns a − b and its squared length.
#[inline(always)]
fn offset<const D: usize>(a: [f32; D], b: [f32; D]) -> ([f32; D], f32) {
    let offset: [f32; D] = std::array::from_fn(|axis| a[axis] - b[axis]);
    (offset, offset.iter().map(|x| x * x).sum())
}
