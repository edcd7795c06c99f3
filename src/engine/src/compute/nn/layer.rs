//! The kinds of layer. A layer does not hold its parameters, only their positions in a flat buffer.
//! Parameters, gradients and optimiser moments all use the same positions.

use serde::{Deserialize, Serialize};
use std::ops::Range;

/// Batch normalisation takes its statistics over this many rows at a time, on every device.
pub const NORM_ROWS: usize = 128;
/// The number of cells sampled for the batch normalisation statistics that a trained network keeps.
pub const NORM_CELLS: usize = 8192;
/// Added to batch normalisation's variances, so that a nearly constant unit is not blown up.
pub const NORM_FLOOR: f32 = 1e-3;
/// The input pixels that a convolution reads per output pixel: 3 × 3, with zeros beyond the edges.
pub const PATCH_PIXELS: usize = 9;

#[derive(Clone, Copy, Debug)]
pub enum Layer {
    Dense(Dense),
    /// Applies the dense layer at each pixel, to the [patch pixels, channels] values around it.
    Convolution(Image, Dense),
    /// 2 × 2 max pooling. An odd last row or column of pixels is kept.
    Pool(Image),
    /// Batch normalisation of this many units. It has no parameters, since the next layer's weights
    /// and bias provide the scale and shift.
    Normalise(usize),
}

impl Layer {
    pub fn inputs(&self) -> usize {
        match self {
            Self::Dense(dense) => dense.inputs,
            Self::Convolution(image, _) | Self::Pool(image) => image.values(),
            Self::Normalise(units) => *units,
        }
    }

    pub fn outputs(&self) -> usize {
        match self {
            Self::Dense(dense) => dense.outputs,
            Self::Convolution(image, filters) => image.pixels() * filters.outputs,
            Self::Pool(image) => image.pooled().values(),
            Self::Normalise(units) => *units,
        }
    }

    pub fn weights(&self) -> Option<&Dense> {
        match self {
            Self::Dense(dense) | Self::Convolution(_, dense) => Some(dense),
            Self::Pool(_) | Self::Normalise(_) => None,
        }
    }
}

/// The order of the variants must match `Activation` in `kernels/layer.cuh`.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
#[cfg_attr(test, derive(Default))]
pub enum Activation {
    Identity,
    Relu,
    LeakyRelu,
    #[cfg_attr(test, default)]
    Silu,
}

/// y[rows, outputs] = activation(x[rows, inputs] · weights + bias)
#[derive(Clone, Copy, Debug)]
pub struct Dense {
    pub inputs: usize,
    pub outputs: usize,
    pub activation: Activation,
    /// Where the weights start in the parameter buffer. The bias follows them.
    pub offset: usize,
}

impl Dense {
    pub fn weights(&self) -> Range<usize> {
        self.offset..self.offset + self.inputs * self.outputs
    }

    pub fn parameters(&self) -> Range<usize> {
        self.offset..self.bias().end
    }

    pub fn bias(&self) -> Range<usize> {
        self.weights().end..self.weights().end + self.outputs
    }
}

/// The shape of a matrix row that holds an image, as [height, width, channels].
#[derive(Clone, Copy, Debug)]
pub struct Image {
    pub height: usize,
    pub width: usize,
    pub channels: usize,
}

impl Image {
    pub fn pixels(self) -> usize {
        self.height * self.width
    }

    pub fn values(self) -> usize {
        self.pixels() * self.channels
    }

    pub fn pooled(self) -> Self {
        Self { height: self.height.div_ceil(2), width: self.width.div_ceil(2), ..self }
    }
}
