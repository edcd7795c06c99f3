//! The push by Barnes and Hut's approximation: a distant box of points acts as one.
//!
//! A leaf has [`GROUP`] points, one for each SIMD lane. They share one walk of the tree, which only
//! lists the points and boxes that repel them. The arithmetic is all in [`simd::repel`].

use super::offset;
use crate::compute::backend::tree::{CORE, Node, Tree, bounds};
use crate::compute::parallel;
use crate::compute::simd::{self, GROUP, Push, Source};
use crate::{Progress, Result};

/// Writes each point's push, and returns Z, the kernel's sum over all pairs.
pub fn repulsion<const D: usize>(
    y: &[[f32; D]],
    theta: f32,
    push: &mut [[f32; D]],
    progress: &Progress,
) -> Result<f64> {
    let Tree { points, nodes } = Tree::new(y, GROUP);
    let sorted: Vec<_> =
        points.iter().map(|&(position, _)| Source { position, mass: 1.0 }).collect();
    let mut found = vec![Push::NONE; y.len()];
    let leaves = sorted.chunks(GROUP).zip(found.chunks_mut(GROUP));
    parallel::try_map_with(leaves, Vec::new, |sources, (targets, found)| {
        list_sources(&nodes, &sorted, targets, theta, sources);
        simd::repel(targets, sources, found);
        progress.check()
    })?;
    points.iter().zip(&found).for_each(|(&(_, index), found)| push[index as usize] = found.force);
    // Each point's sum includes the point itself, with k = 1.
    Ok(found.iter().map(|found| f64::from(found.kernel_sum) - 1.0).sum())
}

/// Lists what repels the `targets`: a box's centre of mass where the box is far enough from all of
/// them, and otherwise a leaf's individual points.
fn list_sources<const D: usize>(
    tree: &[Node<D>],
    points: &[Source<D>],
    targets: &[Source<D>],
    theta: f32,
    sources: &mut Vec<Source<D>>,
) {
    let (low, high) = bounds(targets.iter().map(|target| target.position));
    let (mut at, mut leaf) = (0, 0);
    sources.clear();
    while let Some(&Node { centre, squared_diagonal, leaves }) = tree.get(at) {
        let nearest =
            std::array::from_fn(|axis| centre.position[axis].max(low[axis]).min(high[axis]));
        if squared_diagonal <= theta * theta * (offset(centre.position, nearest).1 + CORE) {
            sources.push(centre);
        } else if leaves == 1 {
            sources.extend_from_slice(&points[leaf * GROUP..][..centre.mass as usize]);
        } else {
            at += 1;
            continue;
        }
        (at, leaf) = (at + 2 * leaves as usize - 1, leaf + leaves as usize);
    }
}
