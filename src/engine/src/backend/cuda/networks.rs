//! Layers and the optimiser.

use super::launch::{Grid, THREADS, launch};
use super::{Buffer, Cuda, WORKSPACE, lock};
use crate::backend::{Gradients, Moments, Networks, Part, Update};
use crate::nn::{Activation, Dense};

/// The fewest rows that are worth a slice of a layer's gradient.
const SLICE_ROWS: usize = 64;

impl Networks for Cuda {
    fn dense_forward(
        &self,
        layer: &Dense,
        parameters: &Buffer,
        rows: usize,
        x: &Buffer,
        y: &mut Buffer,
        slope: Option<&mut Buffer>,
    ) {
        let Dense { inputs, outputs, activation, .. } = *layer;
        let slope = slope.filter(|_| activation != Activation::Identity);
        launch!(self, dense_forward, Grid::tiles(rows, outputs);
            x.head(rows * inputs), parameters.part(layer.parameters()), rows, inputs, outputs,
            activation as usize, y.head(rows * outputs), slope.map(|s| s.head(rows * outputs)));
    }

    fn dense_backward(
        &self,
        layer: &Dense,
        parameters: &Buffer,
        rows: usize,
        x: &Buffer,
        slope: &Buffer,
        gradients: Gradients<Buffer>,
    ) {
        let Dense { inputs, outputs, activation, .. } = *layer;
        let dy = gradients.output.head(rows * outputs);
        let slope = (activation != Activation::Identity).then(|| slope.head(rows * outputs));
        if let Some(dx) = gradients.input {
            launch!(self, dense_input_gradient, Grid::tiles(rows, inputs);
                dy, slope, parameters.part(layer.parameters()), rows, inputs, outputs,
                dx.head(rows * inputs));
        }

        let (len, total) =
            (layer.parameters().len(), gradients.parameters.part(layer.parameters()));
        let slice_rows = rows.div_ceil((WORKSPACE / len).max(1)).max(SLICE_ROWS);
        let (count, workspace) = (rows.div_ceil(slice_rows), lock(&self.workspace));
        let slices = if count > 1 { workspace.head(count * len) } else { total };
        let Grid(down, across, _) = Grid::tiles(inputs + 1, outputs);
        launch!(self, dense_layer_gradient, Grid(down, across, count);
            dy, slope, x.head(rows * inputs), rows, inputs, outputs, slice_rows, slices);
        if count > 1 {
            launch!(self, sum_slices, Grid::thread_per(len); slices, count, len, total);
        }
    }

    fn optimise(
        &self,
        update: &Update,
        parts: &[Part<Buffer>],
        moments: &mut Moments<Buffer>,
        parameters: &mut Buffer,
    ) {
        let [Part { gradient, .. }] = parts else { panic!("a batch is one shard") };
        let (len, own) = (update.range.len(), |buffer: &Buffer| buffer.part(update.range.clone()));
        let count = len.div_ceil(THREADS).min(THREADS);
        let squares = moments.scratch.head(count);
        launch!(self, squared_norm_parts, Grid(count, 1, 1); own(gradient), len, squares);
        launch!(self, adam_step, Grid::thread_per(len);
            own(gradient), len, squares, count, update.clip_norm, update.momentum_decay,
            update.variance_decay, update.rate, update.variance_scale,
            own(&moments.momentum), own(&moments.variance), own(parameters));
    }
}
