//! The push, summed over all pairs.

use crate::compute::backend::Kernel;
use crate::compute::parallel;
use crate::compute::simd::{self, GROUP, Push, math, vectorised};
use crate::{Progress, Result};

/// Writes each point's push, and returns Z, the kernel's sum over all pairs.
pub fn repulsion<const D: usize>(
    y: &[[f32; D]],
    kernel: Kernel,
    push: &mut [[f32; D]],
    progress: &Progress,
) -> Result<f64> {
    let mut found = vec![Push::NONE; y.len()];
    let groups = y.chunks(GROUP).zip(found.chunks_mut(GROUP)).enumerate();
    parallel::try_each(groups, |(group, (targets, found))| {
        match kernel {
            Kernel::Student => {
                simd::repel(targets, y, found);
                found.iter_mut().for_each(|found| found.kernel_sum -= 1.0);
            }
            Kernel::Gaussian => gaussian(y, group * GROUP, found),
        }
        progress.check()
    })?;
    push.iter_mut().zip(&found).for_each(|(push, found)| *push = found.force);
    Ok(found.iter().map(|found| f64::from(found.kernel_sum)).sum())
}

/// The Gaussian kernel's push on the group of points that starts at `first`. A point's own k = 1 is
/// skipped, not subtracted afterwards, since the other terms may be too small to register beside 1.
fn gaussian<const D: usize>(y: &[[f32; D]], first: usize, out: &mut [Push<D>]) {
    let own: [[f32; GROUP]; D] = std::array::from_fn(|axis| {
        std::array::from_fn(|lane| y[(first + lane).min(y.len() - 1)][axis])
    });
    let (mut sums, mut forces) = ([0.0; GROUP], [[0.0; GROUP]; D]);
    vectorised!({
        for (index, &other) in y.iter().enumerate() {
            let itself = index.wrapping_sub(first) as u32;
            for lane in 0..GROUP {
                let (offset, distance) =
                    super::offset(std::array::from_fn(|axis| own[axis][lane]), other);
                let kernel = f32::from(lane as u32 != itself) * math::exp_within(-distance, 60.0);
                sums[lane] += kernel;
                (0..D).for_each(|axis| forces[axis][lane] += kernel * offset[axis]);
            }
        }
    });
    for (lane, out) in out.iter_mut().enumerate() {
        *out = Push { kernel_sum: sums[lane], force: forces.map(|axis| axis[lane]) };
    }
}
