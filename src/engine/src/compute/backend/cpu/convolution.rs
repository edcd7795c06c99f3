//! 3 × 3 convolutions, an image at a time. Each line of a pixel's patch is three adjacent pixels, so
//! a convolution is three products on overlapping windows of the image, and no patch is ever stored.

use super::dense;
use crate::compute::matrix;
use crate::compute::nn::{Dense, Image, TAPS};
use crate::compute::simd::{self, Strided};

/// An image within zeros. Its lines are one pixel longer, as neighbours share the zero between them.
struct Framed {
    image: Image,
    values: Vec<f32>,
}

impl Framed {
    fn new(image: Image) -> Self {
        Self {
            image,
            values: vec![0.0; ((image.height + 2) * (image.width + 1) + 2) * image.channels],
        }
    }

    fn line_len(&self) -> usize {
        (self.image.width + 1) * self.image.channels
    }

    /// From the first pixel to the last line's end.
    fn inner(&mut self) -> &mut [f32] {
        let line = self.line_len();
        &mut self.values[line + self.image.channels..][..self.image.height * line]
    }

    fn load(&mut self, pixels: &[f32]) {
        let (line, own) = (self.line_len(), self.image.width * self.image.channels);
        for (to, from) in self.inner().chunks_mut(line).zip(pixels.chunks(own)) {
            to[..own].copy_from_slice(from);
        }
    }

    /// [the pixels of [`Self::inner`], 3 · channels]: this line of each one's patch.
    fn windows(&self, line: usize) -> Strided<'_> {
        let Image { height, width, channels } = self.image;
        let values = &self.values[line * self.line_len()..];
        Strided::windows(values, height * (width + 1), 3 * channels, channels)
    }
}

/// Convolves each image with weights[taps, channels, outputs], and hands it to `finish` with its number.
fn convolve(
    image: Image,
    weights: &[f32],
    x: &[f32],
    y: &mut [f32],
    mut finish: impl FnMut(usize, &mut [f32]),
) {
    let outputs = weights.len() / (TAPS * image.channels);
    let (mut framed, own) = (Framed::new(image), image.width * outputs);
    let mut sums = vec![0.0; image.height * (own + outputs)];
    for (index, (x, y)) in
        x.chunks(image.values()).zip(y.chunks_mut(image.height * own)).enumerate()
    {
        framed.load(x);
        for (line, weights) in weights.chunks(weights.len() / 3).enumerate() {
            let weights = matrix::view(weights, 3 * image.channels, outputs);
            simd::strided_product(framed.windows(line), weights, &mut sums, line > 0);
        }
        for (y, sums) in y.chunks_mut(own).zip(sums.chunks(own + outputs)) {
            y.copy_from_slice(&sums[..own]);
        }
        finish(index, y);
    }
}

pub fn forward(
    image: Image,
    filters: &Dense,
    parameters: &[f32],
    x: &[f32],
    y: &mut [f32],
    mut slope: Option<&mut [f32]>,
) {
    let biases = parameters[filters.bias()].repeat(image.pixels());
    convolve(image, &parameters[filters.weights()], x, y, |index, y| {
        simd::vectorised!(simd::add_scaled(y, 1.0, &biases));
        let slope = slope.as_deref_mut().map(|slope| &mut slope[index * biases.len()..]);
        dense::activate(filters, y, slope);
    });
}

/// The input's gradient is a convolution too, by the mirrored and transposed filters.
pub fn backward(
    image: Image,
    filters: &Dense,
    parameters: &[f32],
    slope: &[f32],
    delta: &mut [f32],
    dx: Option<&mut [f32]>,
) {
    dense::backward(filters, parameters, slope, delta, None);
    let Some(dx) = dx else { return };
    let (weights, tap) = (&parameters[filters.weights()], image.channels * filters.outputs);
    let mut mirrored = weights.to_vec();
    for (to, from) in mirrored.chunks_mut(tap).zip(weights.chunks(tap).rev()) {
        matrix::transpose(from, filters.outputs, to);
    }
    convolve(Image { channels: filters.outputs, ..image }, &mirrored, delta, dx, |_, _| ());
}

pub fn gradient(image: Image, filters: &Dense, x: &[f32], delta: &[f32], out: &mut [f32]) {
    let outputs = Image { channels: filters.outputs, ..image };
    let (mut framed, mut deltas) = (Framed::new(image), Framed::new(outputs));
    let (weights, bias) = out.split_at_mut(filters.weights().len());
    // Summed over images first, which is one long loop.
    let mut totals = vec![0.0; outputs.values()];
    for (index, (x, delta)) in
        x.chunks(image.values()).zip(delta.chunks(outputs.values())).enumerate()
    {
        framed.load(x);
        deltas.load(delta);
        dense::add_rows(delta, &mut totals);
        let delta = matrix::view(deltas.inner(), image.height * (image.width + 1), filters.outputs);
        for (line, weights) in weights.chunks_mut(filters.weights().len() / 3).enumerate() {
            simd::strided_product(framed.windows(line).t(), delta, weights, index > 0);
        }
    }
    bias.fill(0.0);
    dense::add_rows(&totals, bias);
}
