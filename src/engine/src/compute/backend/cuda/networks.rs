//! Layers and the optimiser.

use super::launch::{Argument, Grid, THREADS, WARP, launch};
use super::{Buffer, Cuda, WORKSPACE, lock};
use crate::compute::backend::{Gradients, Moments, Networks, Part, Update};
use crate::compute::nn::{Activation, Dense, Image, Layer, NORM_ROWS};

/// The fewest rows that are worth a slice of a layer's gradient.
const SLICE_ROWS: usize = 64;

/// A layer with weights, as a matrix product. A convolution has a row for each pixel.
struct Product {
    /// For the output, the input's gradient and the weights' gradient.
    kernels: [&'static str; 3],
    weights: Dense,
    rows: usize,
    /// A dense layer reads an image of one pixel.
    image: Image,
}

impl Product {
    fn of(layer: &Layer, rows: usize) -> Option<Self> {
        let (kernels, weights, image) = match *layer {
            Layer::Dense(weights) => (
                ["dense_forward", "dense_input_gradient", "dense_layer_gradient"],
                weights,
                Image { height: 1, width: 1, channels: weights.inputs },
            ),
            Layer::Convolution(image, weights) => {
                (["convolve", "convolve_input_gradient", "convolve_layer_gradient"], weights, image)
            }
            Layer::Pool(_) | Layer::Normalise(_) => return None,
        };
        Some(Self { kernels, weights, rows: rows * image.pixels(), image })
    }

    fn launch(&self, cuda: &Cuda, kernel: usize, grid: Grid, rest: &[Argument]) {
        let Image { height, width, channels } = self.image;
        let shape = [self.rows, height, width, channels, self.weights.outputs].map(Argument::from);
        cuda.launch(self.kernels[kernel], grid, &[&shape, rest].concat());
    }
}

fn groups(rows: usize, units: usize) -> Grid {
    Grid(rows.div_ceil(NORM_ROWS), units.div_ceil(WARP), 1)
}

impl Networks for Cuda {
    fn layer_forward(
        &self,
        layer: &Layer,
        parameters: &Buffer,
        rows: usize,
        x: &Buffer,
        y: &mut Buffer,
        slope: Option<&mut Buffer>,
    ) {
        let len = rows * layer.outputs();
        let (x, y) = (x.head(rows * layer.inputs()), y.head(len));
        if let Some(product @ Product { weights, .. }) = Product::of(layer, rows) {
            let slope = slope
                .filter(|_| weights.activation != Activation::Identity)
                .map(|slope| slope.head(len));
            let rest = [
                x,
                parameters.part(weights.parameters()),
                (weights.activation as usize).into(),
                y,
                slope.into(),
            ];
            product.launch(self, 0, Grid::tiles(product.rows, weights.outputs), &rest);
        } else if let Layer::Pool(Image { height, width, channels }) = *layer {
            launch!(self, pool, Grid::thread_per(len); x, len, height, width, channels, y);
        } else {
            let units = layer.inputs();
            launch!(self, normalise_batch, groups(rows, units); x, rows, units, y);
        }
    }

    fn layer_backward(
        &self,
        layer: &Layer,
        parameters: &Buffer,
        rows: usize,
        x: &Buffer,
        slope: &Buffer,
        gradients: Gradients<Buffer>,
    ) {
        let (units, len) = (layer.inputs(), rows * layer.outputs());
        let (x, dy) = (x.head(rows * units), gradients.output.head(len));
        let dx = gradients.input.map(|dx| dx.head(rows * units));
        if let Some(product @ Product { weights, image, .. }) = Product::of(layer, rows) {
            let slope =
                (weights.activation != Activation::Identity).then(|| slope.head(len)).into();
            if let Some(dx) = dx {
                let rest = [dy, slope, parameters.part(weights.parameters()), dx];
                product.launch(self, 1, Grid::tiles(product.rows, image.channels), &rest);
            }
            self.layer_gradient(
                &product,
                [dy, slope, x],
                gradients.parameters.part(weights.parameters()),
            );
        } else if let (Layer::Pool(Image { height, width, channels }), Some(dx)) = (*layer, dx) {
            launch!(self, pool_gradient, Grid::thread_per(len); x, dy, len, height, width, channels, dx);
        } else if let Some(dx) = dx {
            launch!(self, normalise_batch_gradient, groups(rows, units); x, dy, rows, units, dx);
        }
    }

    fn optimise(
        &self,
        update: &Update,
        parts: &[Part<Buffer>],
        moments: &mut Moments<Buffer>,
        parameters: &mut Buffer,
    ) {
        let [Part { gradient, .. }] = parts else { panic!("a minibatch is one shard") };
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

impl Cuda {
    fn layer_gradient(&self, product: &Product, [dy, slope, x]: [Argument; 3], total: Argument) {
        let Product { weights, rows, .. } = *product;
        let len = weights.parameters().len();
        let slice_rows = rows.div_ceil((WORKSPACE / len).max(1)).max(SLICE_ROWS);
        let (count, workspace) = (rows.div_ceil(slice_rows), lock(&self.workspace));
        let slices = if count > 1 { workspace.head(count * len) } else { total };
        let Grid(down, across, _) = Grid::tiles(weights.inputs + 1, weights.outputs);
        product.launch(
            self,
            2,
            Grid(down, across, count),
            &[dy, slope, x, slice_rows.into(), slices],
        );
        if count > 1 {
            launch!(self, sum_slices, Grid::thread_per(len); slices, count, len, total);
        }
    }
}
