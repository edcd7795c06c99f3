//! The k-d tree for the Barnes-Hut approximation. Boxes are split near the median, at a whole
//! number of leaves, so that every leaf but the last is full.

use crate::compute::parallel;
use crate::compute::simd::Source;

/// Added to the squared distance in the Barnes-Hut test. The kernel is nearly flat within this
/// squared distance, so a much smaller box can be taken as one point even from close by.
pub const CORE: f32 = 0.25;
/// A subtree with more leaves than this builds its two halves in parallel.
const MAX_SERIAL_LEAVES: usize = 64;

pub struct Tree<const D: usize> {
    /// Each point's position and original index, ordered leaf by leaf.
    pub points: Vec<([f32; D], u32)>,
    /// In preorder, so a node's first child follows it.
    pub nodes: Vec<Node<D>>,
}

#[derive(Clone, Copy)]
pub struct Node<const D: usize> {
    /// The centre of mass of the node's points, with their number as its mass.
    pub centre: Source<D>,
    pub squared_diagonal: f32,
    /// The number of leaves that the node spans.
    pub leaves: u32,
}

impl<const D: usize> Tree<D> {
    /// `leaf` is the number of points in a full leaf.
    pub fn new(y: &[[f32; D]], leaf: usize) -> Self {
        let mut points: Vec<_> = y.iter().copied().zip(0u32..).collect();
        let centre = Source { position: [0.0; D], mass: 0.0 };
        let mut nodes =
            vec![Node { centre, squared_diagonal: 0.0, leaves: 0 }; 2 * y.len().div_ceil(leaf) - 1];
        build(&mut points, leaf, &mut nodes);
        Self { points, nodes }
    }
}

/// Sorts `points` into leaves of `leaf` points, and fills `tree`, which has 2 · leaves − 1 nodes.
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
        if leaves > MAX_SERIAL_LEAVES {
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
