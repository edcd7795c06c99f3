//! The push by Barnes and Hut's approximation: a distant box of points acts as one.
//!
//! Boxes are halved at the median, so that each leaf fills a vector. A leaf's points then share one
//! walk of the tree, which only lists sources, and the arithmetic is all in [`simd::repel`].

use super::{bounds, offset};
use crate::compute::simd::{self, GROUP, Push, Source, Tail};
use crate::{Progress, Result};
use rayon::prelude::*;

/// The kernel is flat at this squared distance, so that boxes much smaller are as good as distant.
const CORE: f32 = 0.25;

/// A box of `mass` points. The tree is in preorder, so its first child follows it.
#[derive(Clone, Copy)]
struct Node<const D: usize> {
    centre: Source<D>,
    squared_diagonal: f32,
    /// How many leaves it spans.
    leaves: u32,
}

pub fn repulsion<const D: usize>(
    y: &[[f32; D]],
    theta: f32,
    push: &mut [[f32; D]],
    progress: &Progress,
) -> Result<f64> {
    let mut points: Vec<_> = y.iter().copied().zip(0u32..).collect();
    let empty =
        Node { centre: Source { position: [0.0; D], mass: 0.0 }, squared_diagonal: 0.0, leaves: 0 };
    let mut tree = vec![empty; 2 * y.len().div_ceil(GROUP) - 1];
    build(&mut points, &mut tree);

    let sorted: Vec<_> =
        points.iter().map(|&(position, _)| Source { position, mass: 1.0 }).collect();
    let mut found = vec![Push::NONE; y.len()];
    let leaves = sorted.par_chunks(GROUP).zip(found.par_chunks_mut(GROUP)).with_min_len(8);
    leaves.try_for_each_init(Vec::new, |sources, (targets, found)| {
        list_sources(&tree, &sorted, targets, theta, sources);
        simd::repel(Tail::Cauchy, targets, sources, found);
        progress.check()
    })?;
    points.iter().zip(&found).for_each(|(&(_, index), found)| push[index as usize] = found.force);
    Ok(found.iter().map(|found| f64::from(found.kernel_sum) - 1.0).sum())
}

/// Sorts `points` into leaves, and fills `tree`, which has one node less than twice their number.
fn build<const D: usize>(points: &mut [([f32; D], u32)], tree: &mut [Node<D>]) {
    let (low, high) = bounds(points.iter().map(|point| point.0));
    let (sides, squared_diagonal) = offset(high, low);
    let (leaves, mass) = (points.len().div_ceil(GROUP), points.len() as f32);
    let position = if leaves == 1 {
        std::array::from_fn(|axis| points.iter().map(|point| point.0[axis]).sum::<f32>() / mass)
    } else {
        let axis = (0..D).max_by(|&a, &b| sides[a].total_cmp(&sides[b])).unwrap_or(0);
        points.select_nth_unstable_by(leaves / 2 * GROUP, |a, b| a.0[axis].total_cmp(&b.0[axis]));
        let (first, second) = points.split_at_mut(leaves / 2 * GROUP);
        let (left, right) = tree[1..].split_at_mut(2 * (leaves / 2) - 1);
        if leaves > 64 {
            rayon::join(|| build(first, left), || build(second, right));
        } else {
            build(first, left);
            build(second, right);
        }
        let moment = |node: &Node<D>, axis: usize| node.centre.mass * node.centre.position[axis];
        std::array::from_fn(|axis| (moment(&left[0], axis) + moment(&right[0], axis)) / mass)
    };
    tree[0] = Node { centre: Source { position, mass }, squared_diagonal, leaves: leaves as u32 };
}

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
