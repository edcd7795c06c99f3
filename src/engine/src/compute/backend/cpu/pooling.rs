//! Max pooling over 2 × 2 windows of pixels, channel by channel.

use crate::compute::nn::Image;
use crate::compute::simd::vectorised;

pub fn forward(image: Image, x: &[f32], y: &mut [f32]) {
    vectorised!(
        for (y, corners) in y.chunks_exact_mut(image.channels).zip(windows(image, x.len())) {
            let [a, b, c, d] = corners.map(|at| &x[at..][..y.len()]);
            let larger = |best: f32, other: f32| if other > best { other } else { best };
            for (channel, y) in y.iter_mut().enumerate() {
                *y = larger(larger(larger(a[channel], b[channel]), c[channel]), d[channel]);
            }
        }
    );
}

/// The gradient goes to the window's maximum, or to the first of several equal ones. Each value of
/// `dy` is zeroed once it has been passed on, so that an equal maximum gets nothing.
pub fn backward(image: Image, x: &[f32], y: &[f32], dy: &mut [f32], dx: &mut [f32]) {
    let pooled = y.chunks_exact(image.channels).zip(dy.chunks_exact_mut(image.channels));
    dx.fill(0.0);
    vectorised!(for ((y, dy), corners) in pooled.zip(windows(image, x.len())) {
        for at in corners {
            for (((dx, x), y), dy) in dx[at..].iter_mut().zip(&x[at..]).zip(y).zip(&mut *dy) {
                let taken = if x == y { *dy } else { 0.0 };
                (*dx, *dy) = (*dx + taken, *dy - taken);
            }
        }
    });
}

/// For each window, the indices at which its four pixels start in a buffer of `len` values. Where
/// the height or width is odd, a window at the edge repeats pixels.
#[inline(always)]
fn windows(
    Image { height, width, channels }: Image,
    len: usize,
) -> impl Iterator<Item = [usize; 4]> {
    let rows = (0..len / (width * channels)).filter(move |row| row % height % 2 == 0);
    rows.flat_map(move |row| {
        let down = if row % height + 1 < height { width * channels } else { 0 };
        (0..width).step_by(2).map(move |col| {
            let (first, right) =
                ((row * width + col) * channels, usize::from(col + 1 < width) * channels);
            [first, first + right, first + down, first + down + right]
        })
    })
}
