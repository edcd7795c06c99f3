//! Convolution and pooling. Images go one at a time, so that their patches stay in the cache.

use super::dense;
use crate::compute::nn::{Dense, Image};
use crate::compute::simd::{self, vectorised};
use std::ops::Range;

pub fn convolve(
    image: Image,
    filters: &Dense,
    parameters: &[f32],
    x: &[f32],
    y: &mut [f32],
    mut slope: Option<&mut [f32]>,
) {
    let (mut patches, len) =
        (vec![0.0; image.pixels() * filters.inputs], image.pixels() * filters.outputs);
    for (x, at) in x.chunks_exact(image.values()).zip((0..).step_by(len)) {
        unfold(image, x, &mut patches);
        let slope = slope.as_deref_mut().map(|slope| &mut slope[at..]);
        dense::forward(filters, parameters, &patches, &mut y[at..], slope);
    }
}

pub fn convolve_backward(
    image: Image,
    filters: &Dense,
    parameters: &[f32],
    slope: &[f32],
    delta: &mut [f32],
    dx: Option<&mut [f32]>,
) {
    let Some(dx) = dx else { return dense::backward(filters, parameters, slope, delta, None) };
    let (mut d_patches, len) =
        (vec![0.0; image.pixels() * filters.inputs], image.pixels() * filters.outputs);
    for ((delta, slope), dx) in
        delta.chunks_mut(len).zip(slope.chunks(len)).zip(dx.chunks_mut(image.values()))
    {
        dense::backward(filters, parameters, slope, delta, Some(&mut d_patches));
        dx.fill(0.0);
        vectorised!(runs(
            image,
            #[inline(always)]
            |run, at| simd::add_scaled(&mut dx[run], 1.0, &d_patches[at..])
        ));
    }
}

pub fn convolve_gradient(image: Image, filters: &Dense, x: &[f32], delta: &[f32], out: &mut [f32]) {
    let mut patches = vec![0.0; image.pixels() * filters.inputs];
    let images = x.chunks(image.values()).zip(delta.chunks(image.pixels() * filters.outputs));
    for (row, (x, delta)) in images.enumerate() {
        unfold(image, x, &mut patches);
        dense::gradient(filters, &patches, delta, out, row > 0);
    }
}

/// patches[pixels, taps, channels]. Taps beyond the edges are never written, and so stay zero.
fn unfold(image: Image, x: &[f32], patches: &mut [f32]) {
    runs(image, |run, at| patches[at..][..run.len()].copy_from_slice(&x[run]));
}

/// Calls `visit(values of the image, their place among the patches)` for each line of each patch.
#[inline(always)]
fn runs(Image { height, width, channels }: Image, mut visit: impl FnMut(Range<usize>, usize)) {
    let around = |centre: usize, len: usize| centre.saturating_sub(1)..len.min(centre + 2);
    for row in 0..height {
        for col in 0..width {
            let cols = around(col, width);
            for line in around(row, height) {
                let tap = 3 * (line + 1 - row) + cols.start + 1 - col;
                let run =
                    (line * width + cols.start) * channels..(line * width + cols.end) * channels;
                visit(run, (9 * (row * width + col) + tap) * channels);
            }
        }
    }
}

pub fn pool(image: Image, x: &[f32], y: &mut [f32]) {
    winners(image, x, |output, input| y[output] = x[input]);
}

pub fn pool_backward(image: Image, x: &[f32], dy: &[f32], dx: &mut [f32]) {
    dx[..x.len()].fill(0.0);
    winners(image, x, |output, input| dx[input] = dy[output]);
}

/// Calls `visit(a pooled value's place, that of the first largest value in its window)`.
fn winners(image: Image, x: &[f32], mut visit: impl FnMut(usize, usize)) {
    let (Image { height, width, channels }, mut output) = (image, 0);
    for line in (0..x.len() / (width * channels)).filter(|line| line % height % 2 == 0) {
        let down = if line % height + 1 < height { width * channels } else { 0 };
        for col in (0..width).step_by(2) {
            let right = if col + 1 < width { channels } else { 0 };
            for first in ((line * width + col) * channels..).take(channels) {
                let larger = |best: usize, step: usize| {
                    if x[first + step] > x[best] { first + step } else { best }
                };
                visit(output, [right, down, down + right].into_iter().fold(first, larger));
                output += 1;
            }
        }
    }
}
