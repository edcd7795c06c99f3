//! Non-parametric t-SNE on the GPU. The host sorts the points into a Barnes-Hut tree every few
//! iterations. In between, each node keeps its points, and the device refits its bounding box.

use super::launch::{Grid, WARP, launch};
use super::{Buffer, Cuda};
use crate::compute::backend::tree::{CORE, Tree};
use crate::compute::backend::{
    Destination, ForceLaw, Forces, Kernel, Layouts, Memory, Method, Motion, SparseAffinities,
    StepSettings,
};
use crate::{Error, Progress, Result};

/// Iterations between sorts. As points move the boxes overlap, which makes a walk of the tree
/// longer but no less accurate.
const SORT_EVERY: usize = 10;
/// The number of floats in a `Point` and in a `Box` of `kernels/layout.cu`.
const POINT: usize = 3;
const BOX: usize = 9;

pub struct Field {
    points: usize,
    dims: usize,
    law: ForceLaw,
    /// Each point's neighbours in P.
    affinities: Lists,
    /// The value of P for each entry of `affinities`.
    p: Buffer,
    /// The groups of duplicate points.
    copies: Lists,
    /// Two buffers: the points' indices, leaf by leaf; and each node's first leaf and number of
    /// leaves.
    tree: Option<[Buffer; 2]>,
    /// The points' positions, leaf by leaf.
    sorted: Buffer,
    leaf_boxes: Buffer,
    boxes: Buffer,
    /// Each leaf's part of Z, the kernel's sum over all pairs.
    kernel_sums: Buffer,
}

/// Lists of point indices, concatenated. List i is `members[starts[i]..starts[i + 1]]`.
struct Lists {
    count: usize,
    starts: Buffer,
    members: Buffer,
}

impl Cuda {
    /// Uploads integers as the bit patterns of floats, since buffers hold only floats.
    fn words(&self, words: impl IntoIterator<Item = u32>) -> Buffer {
        self.buffer_from(&Vec::from_iter(words.into_iter().map(f32::from_bits)))
    }

    fn lists(&self, lists: impl Iterator<Item = impl Iterator<Item = u32>>) -> Lists {
        let (mut starts, mut members) = (vec![0], vec![]);
        for list in lists {
            members.extend(list);
            starts.push(members.len() as u32);
        }
        Lists { count: starts.len() - 1, starts: self.words(starts), members: self.words(members) }
    }

    fn sorted_tree<const D: usize>(&self, y: &Buffer, points: usize) -> Result<[Buffer; 2]> {
        let mut values = vec![[0.0; D]; points];
        self.download(y, values.as_flattened_mut())?;
        if !values.as_flattened().iter().all(|value| value.is_finite()) {
            return Err(Error::Diverged("layout"));
        }
        let Tree { points, nodes } = Tree::new(&values, WARP);
        let spans = nodes.iter().scan(0, |passed, node| {
            let first = std::mem::replace(passed, *passed + u32::from(node.leaves == 1));
            Some([first, node.leaves])
        });
        Ok([self.words(points.iter().map(|point| point.1)), self.words(spans.flatten())])
    }
}

impl Layouts for Cuda {
    type Field<'a> = Field;

    fn field(&self, affinities: &SparseAffinities, dims: usize, law: ForceLaw) -> Field {
        let (points, leaves) = (affinities.points(), affinities.points().div_ceil(WARP));
        let rows = || (0..points).map(|point| affinities.edges(point));
        Field {
            points,
            dims,
            law,
            affinities: self.lists(rows().map(|row| row.map(|(to, _)| to))),
            p: self.buffer_from(&Vec::from_iter(rows().flatten().map(|(_, p)| p))),
            copies: self.lists(affinities.copies.iter().map(|set| set.iter().map(|&at| at as u32))),
            tree: None,
            sorted: self.zeros(points * POINT),
            leaf_boxes: self.zeros(leaves * BOX),
            boxes: self.zeros((2 * leaves - 1) * BOX),
            kernel_sums: self.zeros(leaves),
        }
    }

    fn forces(
        &self,
        field: &mut Field,
        iteration: usize,
        y: &Buffer,
        out: &mut Forces<Buffer>,
        _: &Progress,
    ) -> Result<()> {
        let Field { points, dims, law, ref affinities, ref copies, .. } = *field;
        let tree = match field.tree.take().filter(|_| iteration % SORT_EVERY > 0) {
            Some(kept) => kept,
            None if dims == 2 => self.sorted_tree::<2>(y, points)?,
            None => self.sorted_tree::<3>(y, points)?,
        };
        let [order, spans] = field.tree.insert(tree).each_ref().map(Buffer::whole);
        let [y, pull, push] = [y, &out.pull, &out.push].map(|values| values.head(points * dims));
        let [sorted, leaf_boxes, boxes, sums] =
            [&field.sorted, &field.leaf_boxes, &field.boxes, &field.kernel_sums].map(Buffer::whole);
        let (leaves, gaussian) = (points.div_ceil(WARP), law.kernel == Kernel::Gaussian);
        let theta = if law.method == Method::Exact { 0.0 } else { law.theta };

        launch!(self, fit_leaves, Grid::warp_per(leaves);
            y, points, dims, order, sorted, leaf_boxes);
        launch!(self, fit_nodes, Grid::warp_per(2 * leaves - 1);
            leaf_boxes, 2 * leaves - 1, spans, boxes);
        launch!(self, push_points, Grid::warp_per(leaves);
            sorted, points, dims, order, spans, boxes, theta, CORE, gaussian, push, sums);
        self.sum(&field.kernel_sums, leaves, 1.0, Destination(&mut out.kernel_sum, 0));
        launch!(self, pull_points, Grid::warp_per(points);
            y, points, dims, affinities.starts.whole(), affinities.members.whole(), field.p.whole(),
            gaussian, pull);
        launch!(self, unite_copies, Grid::warp_per(copies.count);
            copies.count, dims, copies.starts.whole(), copies.members.whole(), pull, push);
        Ok(())
    }

    fn move_points(
        &self,
        stride: StepSettings,
        forces: &Forces<Buffer>,
        motion: &mut Motion<Buffer>,
    ) {
        let (StepSettings { exaggeration, learning_rate, momentum, limit }, len) =
            (stride, motion.y.len);
        launch!(self, move_points, Grid::thread_per(len);
            forces.pull.head(len), forces.push.head(len), forces.kernel_sum.head(1), len,
            exaggeration, learning_rate, momentum, limit,
            motion.y.head(len), motion.velocity.head(len), motion.gains.head(len));
    }
}
