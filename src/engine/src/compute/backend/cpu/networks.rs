//! Forward and backward passes on the CPU. Spare threads divide a pass into bands of rows, and then
//! compute the parameters' gradients a layer each. No sum is split between threads, so the thread
//! count cannot change the result.

use super::{Buffer, Cpu, convolution, dense, normalise, optimiser, pooling};
use crate::compute::backend::{Gradients, Moments, Networks, ShardGradient, Stack, Update};
use crate::compute::nn::Layer;
use crate::compute::parallel;

impl Stack<'_, Buffer> {
    /// The number of rows in each thread's band. Batch normalisation needs all rows in one band.
    fn band_rows(&self) -> usize {
        let whole = self.layers.iter().any(|layer| matches!(layer, Layer::Normalise(_)));
        if whole { self.rows } else { self.rows.div_ceil(self.threads) }.max(1)
    }

    /// Splits each buffer by rows, and returns a list of parts for each band. Buffer i is as wide
    /// as the pass's `values[first + i]`.
    fn bands<'a>(&self, buffers: &'a mut [Buffer], first: usize) -> Vec<Vec<&'a mut [f32]>> {
        let inputs = self.layers.first().map(Layer::inputs);
        let widths = inputs.into_iter().chain(self.layers.iter().map(Layer::outputs)).skip(first);
        let mut bands = Vec::from_iter((0..self.rows).step_by(self.band_rows()).map(|_| vec![]));
        for (buffer, width) in buffers.iter_mut().zip(widths) {
            let parts = buffer[..self.rows * width].chunks_mut(self.band_rows() * width);
            bands.iter_mut().zip(parts).for_each(|(band, part)| band.push(part));
        }
        bands
    }
}

impl Networks for Cpu {
    fn forward(&self, stack: &Stack<Buffer>, values: &mut [Buffer], slopes: &mut [Buffer]) {
        let (parameters, bands) =
            (stack.parameters, stack.bands(values, 0).into_iter().zip(stack.bands(slopes, 1)));
        parallel::each(bands, |(mut values, mut slopes)| {
            for (index, layer) in stack.layers.iter().enumerate() {
                let (before, after) = values.split_at_mut(index + 1);
                let (x, y) = (&*before[index], &mut *after[0]);
                let slope = slopes.get_mut(index).map(|slope| &mut **slope);
                match *layer {
                    Layer::Dense(layer) => dense::forward(&layer, parameters, x, y, slope),
                    Layer::Convolution(image, filters) => {
                        convolution::forward(image, &filters, parameters, x, y, slope)
                    }
                    Layer::Pool(image) => pooling::forward(image, x, y),
                    Layer::Normalise(units) => normalise::forward(units, x, y),
                }
            }
        });
    }

    fn backward(
        &self,
        stack: &Stack<Buffer>,
        values: &[Buffer],
        slopes: &[Buffer],
        Gradients { deltas, through_input, parameters: gradient }: Gradients<Buffer>,
    ) {
        let Stack { layers, parameters, rows, threads } = *stack;
        parallel::each(stack.bands(deltas, 0).into_iter().enumerate(), |(band, mut deltas)| {
            let first = band * stack.band_rows();
            for (index, layer) in layers.iter().enumerate().rev() {
                let (before, after) = deltas.split_at_mut(index + 1);
                let x = &values[index][first * layer.inputs()..][..before[index].len()];
                let (slope, dy) = (&slopes[index][first * layer.outputs()..], &mut *after[0]);
                match (*layer, (index > 0 || through_input).then_some(&mut *before[index])) {
                    (Layer::Dense(layer), dx) => dense::backward(&layer, parameters, slope, dy, dx),
                    (Layer::Convolution(image, filters), dx) => {
                        convolution::backward(image, &filters, parameters, slope, dy, dx)
                    }
                    (Layer::Pool(image), Some(dx)) => pooling::backward(
                        image,
                        x,
                        &values[index + 1][first * layer.outputs()..],
                        dy,
                        dx,
                    ),
                    (Layer::Normalise(units), Some(dx)) => normalise::backward(units, x, dy, dx),
                    (_, None) => {}
                }
            }
        });

        let (mut rest, mut tasks) = (&mut gradient[..], vec![]);
        for (index, layer) in layers.iter().enumerate().rev() {
            if let Some(weights) = layer.weights() {
                let (before, from) = rest.split_at_mut(weights.offset);
                tasks.push((index, &mut from[..weights.parameters().len()]));
                rest = before;
            }
        }
        let of_layer = |(index, out): (usize, &mut [f32])| {
            let (x, delta) = (&values[index][..rows * layers[index].inputs()], &deltas[index + 1]);
            match layers[index] {
                Layer::Dense(layer) => dense::gradient(&layer, x, delta, out),
                Layer::Convolution(image, filters) => {
                    convolution::gradient(image, &filters, x, delta, out)
                }
                Layer::Pool(_) | Layer::Normalise(_) => {}
            }
        };
        if threads > 1 {
            parallel::each(tasks, of_layer)
        } else {
            tasks.into_iter().for_each(of_layer)
        }
    }

    fn optimise(
        &self,
        update: &Update,
        parts: &[ShardGradient<Buffer>],
        moments: &mut Moments<Buffer>,
        parameters: &mut Buffer,
    ) {
        optimiser::step(update, parts, moments, parameters);
    }
}
