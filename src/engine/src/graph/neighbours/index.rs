//! An inverted-file index: points are split into k-means regions, and a query scans the nearest
//! few. Queries are grouped by region, so that all the work is in dense distance kernels.

use super::kmeans::rough_kmeans;
use super::shortlist::{MAX_LANES, Shortlist};
use super::{Neighbours, assign};
use crate::compute::matrix::{self, BLOCK_ROWS};
use crate::compute::parallel;
use crate::compute::random::{self, Rng};
use crate::compute::simd::{self, vectorised};
use crate::compute::statistics::members_of;
use crate::{Matrix, Progress, Result, RowMajor};
use ndarray::{Axis, aview1};
use serde::{Deserialize, Serialize};

/// Up to this many points, every query scans them all.
const EXACT_LIMIT: usize = 8192;
/// The share of true neighbours that is found unless another is asked for.
pub const USUAL_RECALL: f32 = 0.98;
/// The number of test queries that are searched by brute force, to measure the recall.
const RECALL_PROBES: usize = 256;
/// Points per distance kernel call, so that the distances stay in cache.
const PAGE_POINTS: usize = 256;
/// Queries per distance kernel call, also so that the distances stay in cache.
const KERNEL_QUERIES: usize = 48;
const NO_POINT: u32 = u32::MAX;
/// The most queries in one parallel task. They share each read of a page from memory.
const QUERY_ROWS: usize = 3 * BLOCK_ROWS;

/// How points are split into regions.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Partition {
    /// [regions, dims]
    pub centres: Matrix,
    /// Each point's region. Saved models fix the serialised name.
    #[serde(rename = "homes")]
    pub assignments: Vec<usize>,
    /// How many of the nearest regions a query scans.
    pub reach: usize,
}

pub struct Index {
    k: usize,
    /// [dims, regions]
    centres: Matrix,
    /// Present with more than one region, when distances are estimated before they are refined.
    estimation: Option<Estimation>,
    regions: Vec<Vec<Page>>,
    sizes: Vec<usize>,
    reach: usize,
}

/// Up to [`PAGE_POINTS`] points of one region, laid out for the distance kernel.
struct Page {
    indices: Vec<u32>,
    /// [dims, points]. For estimates, [dims + 1, points]: −2 p, then a row of ones.
    points: Matrix,
    /// For estimates, ‖p‖² of each point p, relative to the region's centre.
    squares: Vec<f32>,
}

/// The data for estimating distances. ‖q‖² + ‖p‖² − 2 q·p takes half the work of ‖q − p‖², but
/// loses digits far from the origin. So q and p are taken relative to each region's centre, and the
/// smallest estimates are then recomputed exactly.
struct Estimation {
    /// [regions, dims]
    centres: Matrix,
    /// [points, dims]
    points: Matrix,
}

/// Squared norms are inflated by more than their rounding error, so that no estimate is negative.
const INFLATION: f32 = 1.0 + 1e-5;
/// An estimate is recomputed exactly if it is below this share of the query's squared distance to
/// its region's centre. Larger estimates are within 1%.
const EXACT_BELOW: f32 = 3e-3;

impl Page {
    fn new(points: &Matrix, members: &[usize], centre: Option<&[f32]>) -> Self {
        let mut indices = Vec::from_iter(members.iter().map(|&at| at as u32));
        let mut rows = points.select_rows(members);
        let Some(centre) = centre else {
            return Self { indices, points: rows.transposed(), squares: vec![] };
        };
        rows -= &aview1(centre);
        let mut squares =
            Vec::from_iter(rows.row_slices().map(|point| INFLATION * simd::dot(point, point)));
        // Whole SIMD vectors are faster, so the page is padded with infinitely distant points.
        let len = members.len().next_multiple_of(MAX_LANES);
        squares.resize(len, f32::INFINITY);
        indices.resize(len, NO_POINT);
        let value =
            |(dim, at)| rows.get((at, dim)).map_or(f32::from(dim == centre.len()), |x| -2.0 * x);
        Self { indices, points: Matrix::from_shape_fn((centre.len() + 1, len), value), squares }
    }
}

impl Partition {
    /// One region, so that a search is exact.
    pub fn whole(points: &Matrix) -> Self {
        Self {
            centres: Matrix::zeros((1, points.ncols())),
            assignments: vec![0; points.nrows()],
            reach: 1,
        }
    }

    /// Uses the least reach at which test queries find the share `recall` of their `k` nearest.
    pub fn new(
        points: &Matrix,
        k: usize,
        recall: f32,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Self> {
        if points.nrows() <= EXACT_LIMIT || recall >= 1.0 {
            return Ok(Self::whole(points));
        }
        let centres = rough_kmeans(points, 2 * points.nrows().isqrt(), rng, progress)?;
        let assignments = assign(points, &centres, progress)?;
        let partition = Self { assignments, reach: centres.nrows(), centres };
        let index = Index::new(points, &partition, k);
        let probes = random::choose(rng, points.nrows(), RECALL_PROBES);
        let ranks = parallel::try_map(probes.chunks(RECALL_PROBES / 4), |probes| {
            let (queries, mut ranks) = (points.select_rows(probes), vec![]);
            let truths = index.search_block(&queries, progress)?.into_iter().zip(probes);
            for ((truth, &probe), regions) in truths.zip(index.regions_to_scan(&queries)) {
                let others = truth
                    .into_sorted()
                    .map(|(point, _)| point as usize)
                    .filter(|&point| point != probe);
                ranks.extend(others.filter_map(|point| {
                    regions.iter().position(|&region| region == partition.assignments[point])
                }));
            }
            Ok(ranks)
        });
        let mut ranks = ranks?.concat();
        ranks.sort_unstable();
        let reach = ranks
            .get((recall * ranks.len() as f32) as usize)
            .or(ranks.last())
            .map_or(1, |rank| rank + 1);
        Ok(Self { reach, ..partition })
    }
}

impl Index {
    /// An index for finding the `k` nearest of `points`, of which there are at least `k`.
    pub fn new(points: &Matrix, partition: &Partition, k: usize) -> Self {
        assert!((1..=points.nrows()).contains(&k), "k must be between 1 and the number of points");
        let members = members_of(&partition.assignments, partition.centres.nrows());
        let estimation = (members.len() > 1)
            .then(|| Estimation { centres: partition.centres.clone(), points: points.clone() });
        let regions = parallel::map(members.iter().enumerate(), |(region, members)| {
            let centre = estimation.as_ref().map(|data| data.centres.row_slice(region));
            members.chunks(PAGE_POINTS).map(|members| Page::new(points, members, centre)).collect()
        });
        Self {
            k,
            centres: partition.centres.transposed(),
            regions,
            sizes: members.iter().map(Vec::len).collect(),
            estimation,
            reach: partition.reach,
        }
    }

    /// Finds each query's `k` nearest points. The result does not depend on the other queries.
    pub fn search(&self, queries: &Matrix, progress: &Progress) -> Result<Neighbours> {
        self.search_from(queries, &assign(queries, &self.centres.transposed(), progress)?, progress)
    }

    /// Like [`Self::search`], where `assignments` already has each query's nearest region.
    pub fn search_from(
        &self,
        queries: &Matrix,
        assignments: &[usize],
        progress: &Progress,
    ) -> Result<Neighbours> {
        // Queries in the same region scan nearly the same regions, so they are searched together.
        let mut order: Vec<usize> = (0..queries.nrows()).collect();
        order.sort_by_key(|&query| assignments[query]);

        let mut indices = vec![0; queries.nrows() * self.k];
        let mut squared_distances = Matrix::zeros((queries.nrows(), self.k));
        let mut rows: Vec<_> = (indices.chunks_mut(self.k))
            .zip(squared_distances.values_mut().chunks_mut(self.k))
            .zip(assignments)
            .collect();
        rows.sort_by_key(|&(_, region)| region);

        let tasks = 4 * rayon::current_num_threads();
        let size = queries.nrows().div_ceil(tasks).clamp(KERNEL_QUERIES, QUERY_ROWS);
        let blocks = order.chunks(size).zip(rows.chunks_mut(size));
        parallel::try_each(blocks, |(block, rows)| {
            let shortlists = self.search_block(&queries.select_rows(block), progress)?;
            for ((((indices, distances), _), mut shortlist), &query) in
                rows.iter_mut().zip(shortlists).zip(block)
            {
                if let Some(Estimation { centres, points }) = &self.estimation {
                    let (query, region) = (queries.row_slice(query), assignments[query]);
                    let limit =
                        EXACT_BELOW * simd::squared_distance(query, centres.row_slice(region));
                    shortlist.cull();
                    let exact = |at: usize| simd::squared_distance(query, points.row_slice(at));
                    shortlist.make_exact(limit, exact);
                }
                for (rank, neighbour) in shortlist.into_sorted().enumerate() {
                    (indices[rank], distances[rank]) = neighbour;
                }
            }
            progress.advance(block.len())
        })?;
        Ok(Neighbours { indices, squared_distances })
    }

    fn search_block(&self, queries: &Matrix, progress: &Progress) -> Result<Vec<Shortlist>> {
        let mut queries_of = vec![vec![]; self.regions.len()];
        let mut best_rank = vec![usize::MAX; self.regions.len()];
        for (query, regions) in self.regions_to_scan(queries).into_iter().enumerate() {
            for (rank, region) in regions.into_iter().enumerate() {
                queries_of[region].push(query);
                best_rank[region] = best_rank[region].min(rank);
            }
        }
        // Near regions go first, which lets the shortlists refuse most of what follows.
        let mut order: Vec<_> =
            (0..self.regions.len()).filter(|&c| !queries_of[c].is_empty()).collect();
        order.sort_by_key(|&region| best_rank[region]);

        let mut shortlists: Vec<_> = (0..queries.nrows()).map(|_| Shortlist::new(self.k)).collect();
        let mut gathered = vec![0.0; KERNEL_QUERIES * (queries.ncols() + 1)];
        let mut distances = vec![0.0; KERNEL_QUERIES * PAGE_POINTS];
        for region in order {
            for (chosen, page) in queries_of[region]
                .chunks(KERNEL_QUERIES)
                .flat_map(|chunk| self.regions[region].iter().map(move |page| (chunk, page)))
            {
                let width = self.gather(queries, chosen, region, &mut gathered);
                let rows = matrix::view(&gathered, chosen.len(), width);
                if self.estimation.is_some() {
                    simd::biased_product(rows, page.points.view(), &page.squares, &mut distances);
                } else {
                    simd::squared_distances(rows, page.points.view(), &mut distances);
                }
                for (&query, row) in chosen.iter().zip(distances.chunks(page.indices.len())) {
                    shortlists[query].offer(row, &page.indices);
                }
                progress.check()?;
            }
        }
        Ok(shortlists)
    }

    /// Writes the `chosen` queries to `out` in the form that the region's pages take, and returns
    /// the row width. For estimates, a row is q relative to the region's centre, then ‖q‖².
    fn gather(&self, queries: &Matrix, chosen: &[usize], region: usize, out: &mut [f32]) -> usize {
        let dims = queries.ncols();
        let Some(estimation) = &self.estimation else {
            queries.gather(chosen, out);
            return dims;
        };
        let centre = estimation.centres.row_slice(region);
        vectorised!(for (&query, out) in chosen.iter().zip(out.chunks_exact_mut(dims + 1)) {
            for ((out, x), centre) in out.iter_mut().zip(queries.row_slice(query)).zip(centre) {
                *out = x - centre;
            }
            out[dims] = INFLATION * simd::dot(&out[..dims], &out[..dims]);
        });
        dims + 1
    }

    /// Each query's `reach` nearest regions in order, or all regions if those hold under k points.
    fn regions_to_scan(&self, queries: &Matrix) -> Vec<Vec<usize>> {
        let all: Vec<u32> = (0..self.regions.len() as u32).collect();
        let mut distances = vec![0.0; KERNEL_QUERIES * all.len()];
        let nearest = |row: &[f32], count| -> Vec<usize> {
            let mut shortlist = Shortlist::new(count);
            shortlist.offer(row, &all);
            shortlist.into_sorted().map(|(region, _)| region as usize).collect()
        };
        let scan = |row: &[f32]| {
            let regions = nearest(row, self.reach);
            let points: usize = regions.iter().map(|&region| self.sizes[region]).sum();
            if points < self.k { nearest(row, all.len()) } else { regions }
        };
        let mut regions = Vec::with_capacity(queries.nrows());
        for chunk in queries.axis_chunks_iter(Axis(0), KERNEL_QUERIES) {
            simd::squared_distances(chunk, self.centres.view(), &mut distances);
            regions.extend(distances.chunks_exact(all.len()).take(chunk.nrows()).map(scan));
        }
        regions
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::backend::{Cpu, Metric};
    use crate::testing::blobs;

    fn search(points: &Matrix, k: usize) -> Neighbours {
        Neighbours::among(
            &Cpu,
            points,
            k,
            USUAL_RECALL,
            &mut random::seeded(1),
            &Progress::default(),
        )
        .unwrap()
    }

    fn euclidean(a: &[f32], b: &[f32]) -> f64 {
        a.iter().zip(b).map(|(a, b)| f64::from(a - b).powi(2)).sum()
    }

    /// The share of brute force's neighbours that were found, over 200 points.
    fn recall(points: &Matrix, found: &Neighbours, distance: fn(&[f32], &[f32]) -> f64) -> f64 {
        let k = found.squared_distances.ncols();
        let hits = (0..200).map(|point| {
            let others = (0..points.nrows()).filter(|&other| other != point);
            let mut others: Vec<_> = others
                .map(|i| (distance(points.row_slice(point), points.row_slice(i)), i as u32))
                .collect();
            others.sort_by(|a, b| a.0.total_cmp(&b.0));
            others[..k].iter().filter(|(_, other)| found.of(point).contains(other)).count()
        });
        hits.sum::<usize>() as f64 / (200 * k) as f64
    }

    #[test]
    fn small_data_is_exact() {
        let points = blobs(700, 9, 4, 1);
        let found = search(&points, 15);
        assert_eq!(recall(&points, &found, euclidean), 1.0);
        assert!(found.squared_distances.row_slices().all(|row| row.is_sorted()));
    }

    #[test]
    fn cosine_ranks_by_angle() {
        let points = blobs(500, 6, 3, 2);
        let found = search(&Metric::Cosine.prepared(points.clone()), 10);
        let angle = |a: &[f32], b: &[f32]| -f64::from(simd::dot(a, b) / simd::dot(b, b).sqrt());
        assert!(recall(&points, &found, angle) > 0.999);
    }

    #[test]
    fn large_data_keeps_its_recall_whatever_its_shape() {
        for (dims, clusters) in [(3, 1), (12, 20), (40, 1)] {
            let points = blobs(12_000, dims, clusters, 3);
            let recall = recall(&points, &search(&points, 20), euclidean);
            assert!(recall > 0.96, "{dims} dimensions: recall {recall}");
        }
    }

    #[test]
    fn clustered_data_scans_little() {
        let (points, rng) = (blobs(12_000, 12, 20, 3), &mut random::seeded(1));
        let partition =
            Partition::new(&points, 20, USUAL_RECALL, rng, &Progress::default()).unwrap();
        assert!(partition.reach < partition.centres.nrows() / 10);
    }

    #[test]
    fn a_stated_recall_is_met_and_chosen_points_can_be_made_exact() {
        let (points, progress) = (blobs(9000, 30, 1, 3), &Progress::default());
        let rng = &mut random::seeded(1);
        let mut found = Neighbours::among(&Cpu, &points, 20, 0.4, rng, progress).unwrap();
        crate::testing::assert_close(recall(&points, &found, euclidean), 0.4, 0.06);
        let others = found.indices[200 * 20..].to_vec();
        found.make_exact(&points, &Vec::from_iter(0..200), progress).unwrap();
        assert_eq!(recall(&points, &found, euclidean), 1.0);
        assert_eq!(found.indices[200 * 20..], others);
    }

    #[test]
    fn copies_are_neighbours_but_a_point_is_not_its_own() {
        let points = Matrix::from_shape_fn((9000, 2), |(row, _)| (row % 3) as f32);
        let found = search(&points, 5);
        assert!(found.squared_distances.values().iter().all(|&distance| distance == 0.0));
        assert!((0..9000).all(|point| !found.of(point).contains(&(point as u32))));
    }
}
