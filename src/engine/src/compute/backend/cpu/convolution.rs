//! 3 × 3 convolutions, an image at a time. Each row of a pixel's 3 × 3 patch is three adjacent
//! pixels, so a convolution is three matrix products on overlapping windows of the image, and no
//! patch is ever stored.

use super::dense;
use crate::compute::matrix;
use crate::compute::nn::{Dense, Image, PATCH_PIXELS};
use crate::compute::simd::{self, Strided};

/// An image with a border of zeros. Its rows are only one pixel longer than the image's, because
/// consecutive rows share the zero between them.
struct Padded {
    image: Image,
    values: Vec<f32>,
}

impl Padded {
    fn new(image: Image) -> Self {
        Self {
            image,
            values: vec![0.0; ((image.height + 2) * (image.width + 1) + 2) * image.channels],
        }
    }

    fn stride(&self) -> usize {
        (self.image.width + 1) * self.image.channels
    }

    /// The values from the image's first pixel to the end of its last row, with each row's padding.
    fn inner(&mut self) -> &mut [f32] {
        let stride = self.stride();
        &mut self.values[stride + self.image.channels..][..self.image.height * stride]
    }

    fn load(&mut self, pixels: &[f32]) {
        let (stride, row_len) = (self.stride(), self.image.width * self.image.channels);
        for (to, from) in self.inner().chunks_mut(stride).zip(pixels.chunks(row_len)) {
            to[..row_len].copy_from_slice(from);
        }
    }

    /// A [pixels, 3 · channels] view that holds `row` (0, 1 or 2) of the patch around each pixel of
    /// [`Self::inner`].
    fn windows(&self, row: usize) -> Strided<'_> {
        let Image { height, width, channels } = self.image;
        let values = &self.values[row * self.stride()..];
        Strided::windows(values, height * (width + 1), 3 * channels, channels)
    }
}

/// Convolves each image with weights[patch pixels, channels, outputs], and calls `finish` with
/// the image's index and its result.
fn convolve(
    image: Image,
    weights: &[f32],
    x: &[f32],
    y: &mut [f32],
    mut finish: impl FnMut(usize, &mut [f32]),
) {
    let outputs = weights.len() / (PATCH_PIXELS * image.channels);
    let (mut padded, row_len) = (Padded::new(image), image.width * outputs);
    let mut sums = vec![0.0; image.height * (row_len + outputs)];
    for (index, (x, y)) in
        x.chunks(image.values()).zip(y.chunks_mut(image.height * row_len)).enumerate()
    {
        padded.load(x);
        for (row, weights) in weights.chunks(weights.len() / 3).enumerate() {
            let weights = matrix::view(weights, 3 * image.channels, outputs);
            simd::strided_product(padded.windows(row), weights, &mut sums, row > 0);
        }
        for (y, sums) in y.chunks_mut(row_len).zip(sums.chunks(row_len + outputs)) {
            y.copy_from_slice(&sums[..row_len]);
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
    let (weights, per_pixel) = (&parameters[filters.weights()], image.channels * filters.outputs);
    let mut mirrored = weights.to_vec();
    for (to, from) in mirrored.chunks_mut(per_pixel).zip(weights.chunks(per_pixel).rev()) {
        matrix::transpose(from, filters.outputs, to);
    }
    convolve(Image { channels: filters.outputs, ..image }, &mirrored, delta, dx, |_, _| ());
}

pub fn gradient(image: Image, filters: &Dense, x: &[f32], delta: &[f32], out: &mut [f32]) {
    let outputs = Image { channels: filters.outputs, ..image };
    let (mut padded, mut deltas) = (Padded::new(image), Padded::new(outputs));
    let (weights, bias) = out.split_at_mut(filters.weights().len());
    // The bias's gradient is summed over images first and over pixels last, since adding a whole
    // image at a time is one long loop, which vectorises well.
    let mut totals = vec![0.0; outputs.values()];
    for (index, (x, delta)) in
        x.chunks(image.values()).zip(delta.chunks(outputs.values())).enumerate()
    {
        padded.load(x);
        deltas.load(delta);
        dense::add_rows(delta, &mut totals);
        let delta = matrix::view(deltas.inner(), image.height * (image.width + 1), filters.outputs);
        for (row, weights) in weights.chunks_mut(filters.weights().len() / 3).enumerate() {
            simd::strided_product(padded.windows(row).t(), delta, weights, index > 0);
        }
    }
    bias.fill(0.0);
    dense::add_rows(&totals, bias);
}
