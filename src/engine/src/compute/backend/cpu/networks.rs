//! A pass through a network, layer by layer.

use super::{Buffer, Cpu, dense, image, normalise, optimiser};
use crate::compute::backend::{Gradients, Moments, Networks, Part, Stack, Update};
use crate::compute::matrix;
use crate::compute::nn::Layer;

/// One layer's.
pub struct LayerGradients<'a> {
    /// Given, and used up.
    pub output: &'a mut [f32],
    pub parameters: &'a mut [f32],
    pub input: Option<&'a mut [f32]>,
}

impl Networks for Cpu {
    fn forward(&self, stack: &Stack<Buffer>, values: &mut [Buffer], slopes: &mut [Buffer]) {
        let Stack { layers, parameters, rows } = *stack;
        for (index, layer) in layers.iter().enumerate() {
            let (before, after) = values.split_at_mut(index + 1);
            let (x, y) = (&before[index][..rows * layer.inputs()], &mut after[0]);
            let slope = slopes.get_mut(index).map(Vec::as_mut_slice);
            match *layer {
                Layer::Dense(layer) => dense::forward(&layer, parameters, rows, x, y, slope),
                Layer::Convolution(image, filters) => {
                    image::convolve(image, &filters, parameters, x, y, slope)
                }
                Layer::Pool(image) => image::pool(image, x, y),
                Layer::Normalise(units) => normalise::forward(units, x, y),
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
        let Stack { layers, parameters, rows } = *stack;
        for (index, layer) in layers.iter().enumerate().rev() {
            let (before, after) = gradients.deltas.split_at_mut(index + 1);
            let (x, slope) = (&values[index][..rows * layer.inputs()], &slopes[index]);
            let own = LayerGradients {
                output: &mut after[0],
                parameters: gradients.parameters,
                input: (index > 0 || gradients.through_input).then_some(&mut before[index]),
            };
            match (*layer, own) {
                (Layer::Dense(layer), own) => {
                    let x = matrix::view(x, rows, layer.inputs);
                    dense::backward(&layer, parameters, x, slope, own, false)
                }
                (Layer::Convolution(image, filters), own) => {
                    image::convolve_backward(image, &filters, parameters, x, slope, own)
                }
                (_, LayerGradients { input: None, .. }) => {}
                (Layer::Pool(image), LayerGradients { output, input: Some(dx), .. }) => {
                    image::pool_backward(image, x, output, dx)
                }
                (Layer::Normalise(units), LayerGradients { output, input: Some(dx), .. }) => {
                    normalise::backward(units, x, output, dx)
                }
            }
        }
    }

    fn optimise(
        &self,
        update: &Update,
        parts: &[Part<Buffer>],
        moments: &mut Moments<Buffer>,
        parameters: &mut Buffer,
    ) {
        optimiser::step(update, parts, moments, parameters);
    }
}
