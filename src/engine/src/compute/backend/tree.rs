//! Barnes and Hut's tree. Boxes are halved at the median, so that every leaf but the last is full.

use crate::compute::parallel;
use crate::compute::simd::Source;

/// The kernel is flat at this squared distance, so that boxes much smaller are as good as distant.
pub const CORE: f32 = 0.25;

pub struct Tree<const D: usize> {
    /// Leaf by leaf, each with its number.
    pub points: Vec<([f32; D], u32)>,
    /// In preorder, so a node's first child follows it.
    pub nodes: Vec<Node<D>>,
}

#[derive(Clone, Copy)]
pub struct Node<const D: usize> {
    pub centre: Source<D>,
    pub squared_diagonal: f32,
    /// How many leaves it spans.
    pub leaves: u32,
}

impl<const D: usize> Tree<D> {
    pub fn new(y: &[[f32; D]], leaf: usize) -> Self {
        let mut points: Vec<_> = y.iter().copied().zip(0u32..).collect();
        let centre = Source { position: [0.0; D], mass: 0.0 };
        let mut nodes =
            vec![Node { centre, squared_diagonal: 0.0, leaves: 0 }; 2 * y.len().div_ceil(leaf) - 1];
        build(&mut points, leaf, &mut nodes);
        Self { points, nodes }
    }
}

/// Sorts `points` into leaves, and fills `tree`, which has one node less than twice their number.
fn build<const D: usize>(points: &mut [([f32; D], u32)], leaf: usize, tree: &mut [Node<D>]) {
    let (low, high) = bounds(points.iter().map(|point| point.0));
    let sides: [f32; D] = std::array::from_fn(|axis| high[axis] - low[axis]);
    let squared_diagonal = sides.iter().map(|side| side * side).sum();
    let (leaves, mass) = (points.len().div_ceil(leaf), points.len() as f32);
    let position = if leaves == 1 {
        std::array::from_fn(|axis| points.iter().map(|point| point.0[axis]).sum::<f32>() / mass)
    } else {
        let axis = (0..D).max_by(|&a, &b| sides[a].total_cmp(&sides[b])).unwrap_or(0);
        points.select_nth_unstable_by(leaves / 2 * leaf, |a, b| a.0[axis].total_cmp(&b.0[axis]));
        let (first, second) = points.split_at_mut(leaves / 2 * leaf);
        let (left, right) = tree[1..].split_at_mut(2 * (leaves / 2) - 1);
        if leaves > 64 {
            parallel::join(|| build(first, leaf, left), || build(second, leaf, right));
        } else {
            build(first, leaf, left);
            build(second, leaf, right);
        }
        let moment = |node: &Node<D>, axis: usize| node.centre.mass * node.centre.position[axis];
        std::array::from_fn(|axis| (moment(&left[0], axis) + moment(&right[0], axis)) / mass)
    };
    tree[0] = Node { centre: Source { position, mass }, squared_diagonal, leaves: leaves as u32 };
}

/// The lowest and the highest value along each axis.
pub fn bounds<const D: usize>(points: impl Iterator<Item = [f32; D]>) -> ([f32; D], [f32; D]) {
    points.fold(([f32::MAX; D], [f32::MIN; D]), |(low, high), point| {
        let low = std::array::from_fn(|i| if point[i] < low[i] { point[i] } else { low[i] });
        (low, std::array::from_fn(|i| if point[i] > high[i] { point[i] } else { high[i] }))
    })
}
