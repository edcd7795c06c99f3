//! Neighbour search, affinities and the map's losses on the GPU.

use super::launch::{Argument, Grid, WARP, launch};
use super::{Buffer, Cuda};
use crate::compute::backend::{
    Attraction, Destination, EdgeKernel, EdgeLoss, LossOutput, Maps, Memory, Metric, Points, Table,
    TsneLoss, Weighting,
};
use crate::{Matrix, Progress, Result, RowMajor};

/// The neighbour search compares a block of queries with this many points at a time.
const PAGE_POINTS: usize = 1000;
// As in `kernels/tsne.cu`.
const AXES: usize = 4;
const MAX_DIMS: usize = 127;

impl Points<'_, Buffer> {
    fn pointer(&self) -> Argument {
        self.values.head(self.rows * self.dims)
    }
}

impl Destination<'_, Buffer> {
    fn pointer(&self) -> Argument {
        self.0.part(self.1..self.1 + 1)
    }
}

/// The size of `Forces` in `kernels/tsne.cu`.
fn forces_len(rows: usize, dims: usize) -> usize {
    rows * (3 + 2 * dims)
}

impl Maps for Cuda {
    const PREFERS_BRUTE_FORCE: bool = true;

    fn nearest(
        &self,
        points: &Matrix,
        k: usize,
        progress: &Progress,
    ) -> Result<(Vec<u32>, Matrix)> {
        let (all, dims) = (Vec::from_iter(0..points.nrows()), points.ncols());
        let table = Table::new(self, points, usize::MAX, progress)?;
        let page_rows = PAGE_POINTS.min(points.nrows());
        let mut page = self.zeros(page_rows * dims);
        let block_rows = self.blocks(dims + page_rows + 2 * k).rows.min(points.nrows());
        let [mut queries, candidates, distances, indices] =
            [dims, page_rows, k, k].map(|cols| self.zeros(block_rows * cols));

        // Buffers hold only floats, so the indices come back as the bit patterns of floats.
        let (mut found, mut bits) =
            (Matrix::zeros((points.nrows(), k)), vec![0.0; points.nrows() * k]);
        let outputs =
            found.values_mut().chunks_mut(block_rows * k).zip(bits.chunks_mut(block_rows * k));
        for (block, (found, bits)) in all.chunks(block_rows).zip(outputs) {
            table.gather(block, &mut queries);
            for members in all.chunks(page_rows) {
                let (rows, cols) = (block.len(), members.len());
                table.gather(members, &mut page);
                launch!(self, squared_distances, Grid::tiles(rows, cols);
                    queries.head(rows * dims), page.head(cols * dims), rows, cols, dims,
                    candidates.head(rows * cols));
                launch!(self, select_nearest, Grid::warp_per(rows);
                    candidates.head(rows * cols), rows, cols, members[0], k,
                    distances.head(rows * k), indices.head(rows * k));
                progress.check()?;
            }
            self.download(&distances, found)?;
            self.download(&indices, bits)?;
            progress.advance(block.len())?;
        }
        Ok((bits.into_iter().map(f32::to_bits).collect(), found))
    }

    fn conditional(
        &self,
        (rows, cols): (usize, usize),
        perplexity: f32,
        squared_distances: &mut Buffer,
        p: &mut Buffer,
    ) {
        launch!(self, search_perplexity, Grid::warp_per(rows);
            squared_distances.head(rows * cols), rows, cols, false, perplexity,
            p.head(rows * cols));
    }

    fn joint_affinities(
        &self,
        points: Points<Buffer>,
        metric: Metric,
        weighting: Weighting,
        scratch: &mut Buffer,
        p: &mut Buffer,
    ) {
        let (n, dims, mut x) = (points.rows, points.dims, points.pointer());
        // `directed` gets p(j|i) or v(j|i). Until that is symmetrised, `p` holds squared distances.
        let (directed, p) = (scratch.head(n * n), p.head(n * n));
        if metric == Metric::Cosine {
            let unit = scratch.part(n * n..n * (n + dims));
            launch!(self, normalise_rows, Grid::warp_per(n); x, n, dims, unit);
            x = unit;
        }
        launch!(self, squared_distances, Grid::tiles(n, n); x, x, n, n, dims, p);
        match weighting {
            Weighting::Perplexity(perplexity) => {
                launch!(self, search_perplexity, Grid::warp_per(n);
                    p, n, n, true, perplexity, directed)
            }
            Weighting::Fuzzy(count) => {
                launch!(self, nearest_memberships, Grid::warp_per(n); p, n, count, directed)
            }
        }
        let (overlap, scale) = weighting.union(n);
        launch!(self, symmetrise, Grid(n.div_ceil(WARP), n.div_ceil(WARP), 1);
            directed, n, overlap, scale, p);
    }

    fn loss_scratch(&self, rows: usize, dims: usize) -> Buffer {
        self.zeros(forces_len(rows, dims))
    }

    fn tsne_loss(&self, loss: &TsneLoss<Buffer>, y: Points<Buffer>, out: LossOutput<Buffer>) {
        let (n, dims) = (y.rows, y.dims);
        assert!(dims <= MAX_DIMS, "a tile must hold a warp's worth of points");
        let p = match loss.attraction {
            Attraction::Pairs => None,
            Attraction::Matrix(p) => Some(p.head(n * n)),
        };
        let forces = out.scratch.head(forces_len(n, dims));
        launch!(self, tsne_forces, Grid(Grid::warp_per(n).0, dims.div_ceil(AXES), 1);
            y.pointer(), n, dims, loss.dof, p, loss.inputs.pointer(), loss.inputs.dims, forces);
        launch!(self, tsne_gradient, Grid::ONE_BLOCK;
            y.pointer(), n, dims, p.is_none(), loss.exaggeration, loss.gravity, forces,
            out.delta.head(n * dims), out.loss.pointer());
    }

    fn edge_loss(&self, loss: &EdgeLoss<Buffer>, y: Points<Buffer>, out: LossOutput<Buffer>) {
        let (EdgeKernel { a, b, softening, negative_samples, repulsion }, n) =
            (loss.kernel, y.rows);
        let (delta, costs) = (out.delta.head(n * y.dims), out.scratch.head(n));
        match loss.attraction {
            Attraction::Pairs => launch!(self, edge_loss, Grid::thread_per(n);
                y.pointer(), n, y.dims, a, b, softening, negative_samples, repulsion, loss.exaggeration,
                delta, costs),
            Attraction::Matrix(v) => {
                launch!(self, fuzzy_loss, Grid(Grid::warp_per(n).0, y.dims, 1);
                y.pointer(), n, y.dims, a, b, softening, v.head(n * n), repulsion,
                loss.exaggeration, delta, costs)
            }
        }
        self.sum(out.scratch, n, 1.0 / n as f32, out.loss);
    }

    fn target_loss(&self, targets: &Buffer, y: Points<Buffer>, out: LossOutput<Buffer>) {
        let len = y.rows * y.dims;
        launch!(self, target_loss, Grid::ONE_BLOCK;
            y.pointer(), targets.head(len), y.rows, y.dims, out.delta.head(len),
            out.loss.pointer());
    }
}
