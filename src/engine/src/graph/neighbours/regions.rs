//! A quick search for each cell's nearest centres among a few thousand. It finds the cell's nearest
//! k-means region, and then scans only that region's candidate centres. The true nearest centre is
//! found for about 98% of cells, and a cell's result does not depend on the other cells.

use super::kmeans;
use crate::compute::parallel;
use crate::compute::random::Rng;
use crate::compute::simd::{self, MOST_CANDIDATES, vectorised};
use crate::compute::statistics::{means_of, members_of};
use crate::{Matrix, Progress, Result, RowMajor};
use ndarray::Axis;
use serde::{Deserialize, Serialize};

/// About how many centres lie inside a region. Lowering it makes finding the region slower, and the
/// candidates likelier to include the true nearest centre.
const CENTRES_PER_REGION: usize = 32;
/// Cells per parallel task.
const BLOCK: usize = 512;
const MIDDLES_PER_TASK: usize = 24;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Regions {
    /// [regions, dims]: the regions' own k-means centres, called middles to tell them from the
    /// centres that are searched for. A cell's region is the one with the nearest middle.
    middles: Matrix,
    /// [regions, candidates]: indices of the centres inside each region, and of those just beyond
    /// its border.
    candidates: Vec<u32>,
}

/// A cell's `K` nearest centres, nearest first.
#[derive(Clone, Copy)]
pub struct Nearest<const K: usize> {
    pub centres: [usize; K],
    pub squared_distances: [f32; K],
}

/// For each region, the indices of the cells that lie in it.
pub struct CellsByRegion(Vec<Vec<usize>>);

impl Regions {
    /// Divides `cells` into as many regions as suit `count` centres. Call
    /// [`Self::choose_candidates`] before searching.
    pub fn new(cells: &Matrix, count: usize, rng: &mut Rng, progress: &Progress) -> Result<Self> {
        let regions = count.div_ceil(CENTRES_PER_REGION).min(MOST_CANDIDATES);
        Ok(Self { middles: kmeans(cells, regions, rng, progress)?, candidates: vec![] })
    }

    /// Returns new regions, ready to search, with each middle moved to the mean of the `centres` in
    /// its region. Regions without a centre are dropped. A model saves these and not `self`, since
    /// a middle that k-means found may be a single cell, whose values must not be given away.
    pub fn around(&self, centres: &Matrix, progress: &Progress) -> Result<Self> {
        let CellsByRegion(mut members) = self.cells_by_region(centres, progress)?;
        members.retain(|inside| !inside.is_empty());
        let mut regions = Self { middles: means_of(centres, &members), candidates: vec![] };
        regions.choose_candidates(centres);
        Ok(regions)
    }

    /// Makes each region's candidates the `centres` with the smallest margins. A centre's margin is
    /// its squared distance to this region's middle, less that to its nearest middle, so it is 0
    /// for a centre inside the region.
    pub fn choose_candidates(&mut self, centres: &Matrix) {
        let mut distances = Matrix::zeros((self.middles.nrows(), centres.nrows()));
        let blocks = self.middles.axis_chunks_iter(Axis(0), MIDDLES_PER_TASK);
        let blocks =
            blocks.zip(distances.values_mut().chunks_mut(MIDDLES_PER_TASK * centres.nrows()));
        parallel::each(blocks, |(middles, out)| simd::squared_distances(middles, centres.t(), out));
        let to_nearest = distances.fold_axis(Axis(0), f32::MAX, |least, &x| least.min(x));
        let width = MOST_CANDIDATES.min(centres.nrows());
        let choose = |distances: &[f32]| {
            let margins = distances.iter().zip(&to_nearest).map(|(distance, min)| distance - min);
            let key = |(at, margin): (u64, f32)| u64::from(margin.to_bits()) << 32 | at;
            let mut ranked = Vec::from_iter((0..).zip(margins).map(key));
            ranked.select_nth_unstable(width - 1);
            let mut chosen = Vec::from_iter(ranked[..width].iter().map(|&key| key as u32));
            chosen.sort_unstable();
            chosen
        };
        self.candidates = parallel::map(distances.row_slices(), choose).concat();
    }

    pub fn cells_by_region(&self, cells: &Matrix, progress: &Progress) -> Result<CellsByRegion> {
        let origin = self.middles.centre_and_spread().0;
        let all_regions = Vec::from_iter(0..self.middles.nrows() as u32);
        let regions = parallel::try_map((0..cells.nrows()).step_by(BLOCK), |first| {
            let block = Vec::from_iter(first..cells.nrows().min(first + BLOCK));
            let found = simd::nearest((&self.middles, &all_regions), (cells, &block), &origin);
            progress.check().map(|()| Vec::from_iter(found.iter().map(|[best]| best.position())))
        })?;
        Ok(CellsByRegion(members_of(&regions.concat(), self.middles.nrows())))
    }

    /// Finds each cell's `K` nearest centres, and returns `answer` applied to them, in cell order.
    pub fn search<const K: usize, T: Clone + Default + Send>(
        &self,
        centres: &Matrix,
        (cells, CellsByRegion(by_region)): (&Matrix, &CellsByRegion),
        progress: &Progress,
        answer: impl Fn(&Nearest<K>) -> T + Sync,
    ) -> Result<Vec<T>> {
        let candidates = self.candidates.chunks(self.candidates.len() / by_region.len());
        let regions = by_region.iter().zip(candidates.zip(self.middles.row_slices()));
        let blocks =
            regions.flat_map(|(all, region)| all.chunks(BLOCK).map(move |block| (block, region)));
        let answers = parallel::try_map(blocks, |(block, (candidates, middle))| {
            let found = simd::nearest::<K>((centres, candidates), (cells, block), middle);
            let mut answers = Vec::with_capacity(block.len());
            vectorised!(for found in &found {
                let mut nearest = Nearest { centres: [0; K], squared_distances: [0.0; K] };
                for (rank, found) in found.iter().enumerate() {
                    nearest.centres[rank] = candidates[found.position()] as usize;
                    nearest.squared_distances[rank] = found.squared_distance();
                }
                answers.push(answer(&nearest));
            });
            progress.check().map(|()| answers)
        })?;
        let mut in_order = vec![T::default(); cells.nrows()];
        for (&cell, answer) in by_region.iter().flatten().zip(answers.into_iter().flatten()) {
            in_order[cell] = answer;
        }
        Ok(in_order)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::random;
    use crate::graph::neighbours::assign;
    use crate::testing::blobs;

    #[test]
    fn the_nearest_centre_is_nearly_always_found_even_far_from_the_origin() {
        for (count, offset, least_share) in [(200, 0.0, 1.0), (3000, 0.0, 0.97), (3000, 1e3, 0.97)]
        {
            let (points, progress) = (blobs(5000, 8, 3, 1) + offset, &Progress::default());
            let centres = points.select_rows(&Vec::from_iter(0..count));
            let cells = points.select_rows(&Vec::from_iter(3000..5000));
            let mut regions =
                Regions::new(&cells, count, &mut random::seeded(1), progress).unwrap();
            regions.choose_candidates(&centres);
            let by_region = regions.cells_by_region(&cells, progress).unwrap();
            let found = regions
                .search::<2, _>(&centres, (&cells, &by_region), progress, |found| found.centres[0]);
            let truth = assign(&cells, &centres, progress).unwrap();
            let right = found.unwrap().iter().zip(truth).filter(|pair| *pair.0 == pair.1).count();
            assert!(right as f32 >= least_share * 2000.0, "{right} among {count} centres");
        }
    }
}
