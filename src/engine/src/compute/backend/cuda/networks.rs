//! Forward and backward passes and the optimiser's step on the GPU.

use super::chain::{self, Buffers, Chain};
use super::launch::{Argument, Grid, THREADS, WARP, launch};
use super::{Buffer, Cuda, WORKSPACE, lock};
use crate::compute::backend::{Gradients, Moments, Networks, ShardGradient, Stack, Update};
use crate::compute::nn::{Dense, Image, Layer, NORM_ROWS};

/// The fewest rows in a slice, when a layer's gradient is summed over slices of the rows.
const SLICE_ROWS: usize = 32;

/// The grid for batch normalisation: a block for each group of rows and each [`WARP`] units.
fn groups(rows: usize, units: usize) -> Grid {
    Grid(rows.div_ceil(NORM_ROWS), units.div_ceil(WARP), 1)
}

impl Networks for Cuda {
    fn forward(&self, stack: &Stack<Buffer>, values: &mut [Buffer], slopes: &mut [Buffer]) {
        let Stack { layers, parameters, rows, .. } = *stack;
        let buffers = Buffers { values, slopes, deltas: &[], through_input: false };
        for run in chain::runs(layers) {
            let layer = &layers[run.start];
            let ([x, y, slope, ..], len) = (buffers.of(stack, run.start), rows * layer.outputs());
            match *layer {
                Layer::Dense(_) => Chain::new(stack, run, &buffers).forward(self),
                Layer::Convolution(image @ Image { height, width, channels }, filters) => {
                    let (pixels, outputs) = (rows * image.pixels(), filters.outputs);
                    launch!(self, convolve, Grid::tiles(pixels, outputs);
                        pixels, height, width, channels, outputs, x,
                        parameters.part(filters.parameters()), filters.activation as usize, y,
                        slope);
                }
                Layer::Pool(Image { height, width, channels }) => {
                    launch!(self, pool, Grid::thread_per(len); x, len, height, width, channels, y);
                }
                Layer::Normalise(units) => {
                    launch!(self, normalise_batch, groups(rows, units); x, rows, units, y);
                }
            }
        }
    }

    fn backward(
        &self,
        stack: &Stack<Buffer>,
        values: &[Buffer],
        slopes: &[Buffer],
        gradients: Gradients<Buffer>,
    ) {
        let Stack { layers, parameters, rows, .. } = *stack;
        let Gradients { deltas, through_input, parameters: total } = gradients;
        let buffers = Buffers { values, slopes, deltas, through_input };
        for run in chain::runs(layers).into_iter().rev() {
            let (layer, needs_dx) = (&layers[run.start], run.start > 0 || through_input);
            let ([x, _, slope, dx, dy], len) =
                (buffers.of(stack, run.start), rows * layer.outputs());
            match *layer {
                Layer::Dense(_) => Chain::new(stack, run, &buffers).backward(self, total),
                Layer::Convolution(image @ Image { height, width, channels }, filters) => {
                    let (pixels, Dense { inputs, outputs, .. }) = (rows * image.pixels(), filters);
                    if needs_dx {
                        launch!(self, convolve_backward, Grid::tiles(pixels, channels);
                            pixels, height, width, channels, outputs, dy, slope,
                            parameters.part(filters.parameters()), dx);
                    }
                    let (span, Grid(down, across, _)) =
                        (filters.parameters(), Grid::tiles(inputs + 1, outputs));
                    self.in_slices(
                        pixels,
                        span.len(),
                        total.part(span.clone()),
                        |count, slice_rows, slices| {
                            launch!(self, convolve_gradient, Grid(down, across, count);
                            pixels, height, width, channels, outputs, dy, slope, x, slice_rows,
                            span.len(), slices);
                        },
                    );
                }
                Layer::Pool(Image { height, width, channels }) if needs_dx => {
                    launch!(self, pool_gradient, Grid::thread_per(len);
                        x, dy, len, height, width, channels, dx);
                }
                Layer::Normalise(units) if needs_dx => {
                    launch!(self, normalise_batch_gradient, groups(rows, units);
                        x, dy, rows, units, dx);
                }
                Layer::Pool(_) | Layer::Normalise(_) => {}
            }
        }
    }

    fn optimise(
        &self,
        update: &Update,
        parts: &[ShardGradient<Buffer>],
        moments: &mut Moments<Buffer>,
        parameters: &mut Buffer,
    ) {
        let [ShardGradient { gradient, .. }] = parts else { panic!("a minibatch is one shard") };
        let (len, part) = (update.range.len(), |buffer: &Buffer| buffer.part(update.range.clone()));
        let count = len.div_ceil(THREADS).min(THREADS);
        let squares = moments.scratch.head(count);
        launch!(self, squared_norm_parts, Grid(count, 1, 1); part(gradient), len, squares);
        launch!(self, adam_step, Grid::thread_per(len);
            part(gradient), len, squares, count, update.clip_norm, update.momentum_decay,
            update.variance_decay, update.rate, update.variance_scale,
            part(&moments.momentum), part(&moments.variance), part(parameters));
    }
}

impl Cuda {
    /// Sums a gradient of `len` values over slices of the rows, into `total`. `launch` is given the
    /// number of slices, the rows in each, and where to write the slices' gradients.
    pub(super) fn in_slices(
        &self,
        rows: usize,
        len: usize,
        total: Argument,
        launch: impl FnOnce(usize, usize, Argument),
    ) {
        let slice_rows = rows.div_ceil((WORKSPACE / len).max(1)).max(SLICE_ROWS);
        let (count, workspace) = (rows.div_ceil(slice_rows), lock(&self.workspace));
        let slices = if count > 1 { workspace.head(count * len) } else { total };
        launch(count, slice_rows, slices);
        if count > 1 {
            launch!(self, sum_slices, Grid::thread_per(len); slices, count, len, total);
        }
    }
}
