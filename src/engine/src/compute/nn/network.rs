//! A network as a stack of layers: building it, and setting its parameters without training.

use super::{Activation, Dense, Image, Layer, NORM_FLOOR, PATCH_PIXELS};
use crate::compute::backend::Backend;
use crate::compute::random::{self, Rng};
use crate::compute::simd;
use crate::{Matrix, Progress, Result, RowMajor};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug)]
pub struct Network {
    pub inputs: usize,
    pub layers: Vec<Layer>,
}

/// A network's convolutional front, for rows that are greyscale images. Each block is two
/// convolutions and a max pooling.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Convolutions {
    pub height: usize,
    pub width: usize,
    /// Each block's number of channels.
    pub filters: Vec<usize>,
}

impl Network {
    /// Hidden layers with `activation`, and then a linear output layer. The parameters start at
    /// `offset` in the flat buffer.
    pub fn dense(
        inputs: usize,
        hidden: &[usize],
        outputs: usize,
        activation: Activation,
        mut offset: usize,
    ) -> Self {
        let widths = [&[inputs], hidden, &[outputs]].concat();
        let layers = widths.windows(2).enumerate().map(|(index, pair)| {
            let activation = if index < hidden.len() { activation } else { Activation::Identity };
            let layer = Dense { inputs: pair[0], outputs: pair[1], activation, offset };
            offset = layer.bias().end;
            Layer::Dense(layer)
        });
        Self { inputs, layers: layers.collect() }
    }

    /// The convolutional blocks of `front`, followed by the layers of [`Self::dense`].
    pub fn convolutional(
        front: &Convolutions,
        hidden: &[usize],
        outputs: usize,
        activation: Activation,
    ) -> Self {
        let mut image = Image { height: front.height, width: front.width, channels: 1 };
        let (inputs, mut layers, mut offset) = (image.values(), vec![], 0);
        for &channels in &front.filters {
            for _ in 0..2 {
                let filters = Dense {
                    inputs: PATCH_PIXELS * image.channels,
                    outputs: channels,
                    activation,
                    offset,
                };
                layers.push(Layer::Convolution(image, filters));
                (image.channels, offset) = (channels, filters.bias().end);
            }
            layers.push(Layer::Pool(image));
            image = image.pooled();
        }
        layers.extend(Self::dense(image.values(), hidden, outputs, activation, offset).layers);
        Self { inputs, layers }
    }

    /// A copy of this network with batch normalisation after each hidden dense layer.
    pub fn normalised(&self) -> Self {
        let mut layers = vec![];
        for &layer in &self.layers {
            if let Some(Layer::Dense(before)) = layers.last() {
                layers.push(Layer::Normalise(before.outputs));
            }
            layers.push(layer);
        }
        Self { layers, ..*self }
    }

    /// A copy of this network that ends after `depth` dense layers. The network must not have batch
    /// normalisation layers.
    pub fn truncated(&self, depth: usize) -> Self {
        let surplus = self.dense_layers().count() - depth;
        Self { layers: self.layers[..self.layers.len() - surplus].to_vec(), ..*self }
    }

    fn dense_layers(&self) -> impl Iterator<Item = &Dense> {
        self.layers
            .iter()
            .filter_map(|layer| if let Layer::Dense(dense) = layer { Some(dense) } else { None })
    }

    pub fn weighted_layers(&self) -> impl Iterator<Item = &Dense> {
        self.layers.iter().filter_map(Layer::weights)
    }

    pub fn last(&self) -> &Dense {
        self.dense_layers().last().expect("a network ends with a dense layer")
    }

    pub fn outputs(&self) -> usize {
        self.layers.last().map_or(self.inputs, Layer::outputs)
    }

    /// The number of values that a forward pass holds per row: the inputs and every layer's
    /// outputs.
    pub fn units(&self) -> usize {
        self.inputs + self.layers.iter().map(Layer::outputs).sum::<usize>()
    }

    /// The index just past this network's last parameter in the flat buffer.
    pub fn end(&self) -> usize {
        self.last().bias().end
    }

    /// Draws normal weights of variance 1 / inputs. The linear output layer's weights are then
    /// multiplied by `output_gain`. Biases are left as they are.
    pub fn initialise(&self, parameters: &mut [f32], output_gain: f32, rng: &mut Rng) {
        for layer in self.weighted_layers() {
            let gain = if layer.activation == Activation::Identity { output_gain } else { 1.0 };
            let sd = gain / (layer.inputs as f32).sqrt();
            parameters[layer.weights()].fill_with(|| sd * random::normal(rng));
        }
    }

    /// Converts parameters trained with [`Self::normalised`] for use without normalisation, by
    /// folding each unit's mean and variance over `inputs` into the next layer. A row's result then
    /// depends on no other row.
    pub fn absorb_normalisation<B: Backend>(
        &self,
        backend: &B,
        parameters: &mut [f32],
        inputs: &Matrix,
        progress: &Progress,
    ) -> Result<()> {
        for (depth, layer) in self.dense_layers().enumerate().skip(1) {
            let units =
                self.truncated(depth).apply(backend, parameters, inputs, progress)?.transposed();
            let (weights, bias) =
                parameters[layer.parameters()].split_at_mut(layer.weights().len());
            for (values, weights) in units.row_slices().zip(weights.chunks_mut(layer.outputs)) {
                let mean = simd::sum(values) / inputs.nrows() as f32;
                let variance =
                    simd::sum_terms([values], |[x]| (x - mean).powi(2)) / inputs.nrows() as f32;
                simd::scale(weights, 1.0 / (variance + NORM_FLOOR).sqrt());
                simd::add_scaled(bias, -mean, weights);
            }
        }
        Ok(())
    }

    /// Sets a dense network's weights to compute x · from[inputs, count] · to[outputs, count]ᵀ.
    /// Each of the `count` values passes through a hidden layer as +x and −x on two units, since
    /// f(x) − f(−x) ≈ x for every activation here. Values that do not fit in the narrowest layer
    /// are dropped. Other units keep their weights.
    pub fn set_linear_map(&self, parameters: &mut [f32], from: &Matrix, to: &Matrix) {
        let layers = Vec::from_iter(self.dense_layers());
        let last = layers.len() - 1;
        let count = layers[..last].iter().fold(from.ncols(), |n, layer| n.min(layer.outputs / 2));
        let pairs = |units| {
            let sign = |(unit, value)| f32::from(unit == value) - f32::from(unit == count + value);
            Matrix::from_shape_fn((units, count), sign)
        };
        // A layer decodes the carried values from its inputs with `reads`, and encodes them in its
        // outputs with `writes`. Both have a row per unit and a column per value.
        let mut reads = from.clone();
        for (index, layer) in layers.iter().enumerate() {
            let writes = if index < last { pairs(layer.outputs) } else { to.clone() };
            let weights = &mut parameters[layer.weights()];
            for unit in 0..layer.outputs {
                let written = &writes.row_slice(unit)[..count];
                if written.iter().any(|&weight| weight != 0.0) {
                    for input in 0..layer.inputs {
                        weights[input * layer.outputs + unit] =
                            simd::dot(written, reads.row_slice(input));
                    }
                }
            }
            reads = writes;
        }
    }
}
