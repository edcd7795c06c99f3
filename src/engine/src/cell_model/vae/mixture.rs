//! A Gaussian mixture over the latent space, fitted to the cells' posteriors after training.
//!
//! N(0, I) has mass wherever there is room, including the gaps between populations where an
//! unseen one would land. As the prior for scoring, the mixture has mass only where cells are.

use crate::cell_model::FEWEST_CELLS;
use crate::compute::backend::{Cpu, Memory, Prior};
use crate::compute::matrix::{self, BLOCK_ROWS};
use crate::compute::parallel;
use crate::compute::random::{self, Rng};
use crate::compute::simd::{self, math};
use crate::compute::statistics::members_of;
use crate::graph::neighbours::{assign, kmeans};
use crate::{Error, Matrix, Progress, Result, RowMajor};
use nalgebra::{DMatrix, DVector};
use rand::RngExt;
use serde::{Deserialize, Serialize};
use std::f64::consts::TAU;

const ITERATIONS: usize = 4;
/// The share of cells, furthest from their k-means centres, that get extra components at the start.
const FAR_SHARE: f32 = 0.03;
/// Added to every variance. It keeps a component from collapsing onto duplicate cells, or onto
/// cells in which a marker is exactly zero.
const VARIANCE_FLOOR: f64 = 0.01;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Mixture {
    pub weights: Vec<f32>,
    /// [components, dims]
    pub means: Matrix,
    /// [components, dims · dims]: the upper-triangular U with (z − mean) · U standard normal.
    pub whiteners: Matrix,
}

impl Mixture {
    pub fn standard_normal(dims: usize) -> Self {
        let identity =
            matrix::from_values(1, dims * dims, matrix::identity(dims, dims).into_values());
        Self { weights: vec![1.0], means: Matrix::zeros((1, dims)), whiteners: identity }
    }

    /// Fits by hard EM to `posteriors`: [cells, 2 · dims], means then log standard deviations.
    pub fn fit(
        posteriors: &Matrix,
        components: usize,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Self> {
        let codes = codes_of(posteriors);
        let mut assignments = first_assignments(&codes, components, rng, progress)?;
        for _ in 1..ITERATIONS {
            let mixture = Self::from_partition(posteriors, &assignments)?.on(&Cpu);
            let blocks = codes.values().chunks(BLOCK_ROWS * codes.ncols());
            parallel::try_each(blocks.zip(assignments.chunks_mut(BLOCK_ROWS)), |(codes, out)| {
                let mut joint = vec![0.0; out.len() * mixture.components];
                mixture.log_joint(codes, &mut joint);
                for (best, row) in out.iter_mut().zip(joint.chunks(mixture.components)) {
                    *best = (0..row.len()).max_by(|&a, &b| row[a].total_cmp(&row[b])).unwrap_or(0);
                }
                progress.check()
            })?;
        }
        Self::from_partition(posteriors, &assignments)
    }

    /// Fits one component to each cluster in `assignments` that has at least [`FEWEST_CELLS`].
    fn from_partition(posteriors: &Matrix, assignments: &[usize]) -> Result<Self> {
        let dims = posteriors.ncols() / 2;
        let mut members = members_of(assignments, 0);
        members.retain(|cells| cells.len() >= FEWEST_CELLS);
        if members.is_empty() {
            members.push(Vec::from_iter(0..assignments.len()));
        }
        let groups = parallel::map(&members, |cells| Group::of(&posteriors.select_rows(cells)));
        let total: f64 = groups.iter().map(|group| group.size).sum();
        let pooled = groups.iter().map(|group| &group.scatter).sum::<DMatrix<f64>>() / total;

        let whitener = |Group { size, scatter, .. }: &Group| {
            // Shrinks the covariance towards the pooled one, which counts as `dims` more cells.
            let borrowed = dims as f64;
            let covariance = (scatter + borrowed * &pooled) / (size + borrowed)
                + DMatrix::identity(dims, dims) * VARIANCE_FLOOR;
            covariance.cholesky()?.unpack().solve_lower_triangular(&DMatrix::identity(dims, dims))
        };
        let inverses: Option<Vec<_>> = parallel::map(&groups, whitener).into_iter().collect();
        // With covariance L Lᵀ, the whitener U is (L⁻¹)ᵀ, so column-major L⁻¹ is row-major U.
        let whiteners =
            inverses.ok_or(Error::Diverged("vae"))?.iter().flatten().map(|&x| x as f32).collect();
        let means = groups.iter().flat_map(|group| &group.mean).map(|&x| x as f32).collect();
        let weights = Vec::from_iter(groups.iter().map(|group| (group.size / total) as f32));
        let count = weights.len();
        let (means, whiteners) = (
            matrix::from_values(count, dims, means),
            matrix::from_values(count, dims * dims, whiteners),
        );
        Ok(Self { weights, means, whiteners })
    }

    /// Returns [cells, 2]: the mixture's log density at each posterior's mean, and the squared
    /// Mahalanobis distance from that mean to the nearest component.
    pub fn densities_and_distances(
        &self,
        posteriors: &Matrix,
        progress: &Progress,
    ) -> Result<Matrix> {
        let (prior, codes) = (self.on(&Cpu), codes_of(posteriors));
        let scratch = || vec![0.0; BLOCK_ROWS * prior.components];
        matrix::from_blocks((codes.nrows(), 2), progress, scratch, |joint, block, out| {
            let joint = &mut joint[..block.len() * prior.components];
            prior.log_joint(codes.block(block), joint);
            for (joint, out) in
                joint.chunks_exact_mut(prior.components).zip(out.chunks_exact_mut(2))
            {
                let distances = prior.peaks.iter().zip(&*joint).map(|(peak, at)| 2.0 * (peak - at));
                out[1] = distances.fold(f32::MAX, f32::min);
                out[0] = math::softmax(joint);
            }
        })
    }

    /// Copies the mixture to the backend's device. A component's *peak* is its log weight plus its
    /// log density at its mean.
    pub fn on<B: Memory>(&self, backend: &B) -> Prior<B::Buffer> {
        let (components, dims) = (self.weights.len(), self.means.ncols());
        let peak = |(weight, whitener): (&f32, &[f32])| {
            let log_volume: f32 = whitener.iter().step_by(dims + 1).map(|&u| math::ln(u)).sum();
            weight.ln() + log_volume - 0.5 * dims as f32 * TAU.ln() as f32
        };
        let peaks: Vec<f32> =
            self.weights.iter().zip(self.whiteners.row_slices()).map(peak).collect();
        let [peaks, means, whiteners] =
            [&peaks, self.means.values(), self.whiteners.values()].map(|x| backend.buffer_from(x));
        Prior { components, dims, peaks, means, whiteners }
    }

    /// Fills `code` with one draw from the mixture.
    pub fn draw(&self, rng: &mut Rng, code: &mut [f32]) {
        let mut level = rng.random::<f32>();
        let passed = self.weights.iter().take_while(|&weight| {
            level -= weight;
            level > 0.0
        });
        let component = passed.count().min(self.weights.len() - 1);
        let (dims, whitener) = (code.len(), self.whiteners.row_slice(component));
        // Solves offset · U = noise.
        for j in 0..dims {
            let explained: f32 = (0..j).map(|i| code[i] * whitener[i * dims + j]).sum();
            code[j] = (random::normal(rng) - explained) / whitener[j * dims + j];
        }
        simd::add_scaled(code, 1.0, self.means.row_slice(component));
    }
}

/// Returns the posteriors' means: [cells, dims].
fn codes_of(posteriors: &Matrix) -> Matrix {
    posteriors.slice(ndarray::s![.., ..posteriors.ncols() / 2]).as_standard_layout().into_owned()
}

/// Returns each cell's starting component. k-means spends its centres on the common types, so up to
/// half of the components are kept for the cells that it leaves furthest out. Fewer are kept if
/// those cells are too few to give each a covariance.
fn first_assignments(
    codes: &Matrix,
    components: usize,
    rng: &mut Rng,
    progress: &Progress,
) -> Result<Vec<usize>> {
    let far = (codes.nrows() as f32 * FAR_SHARE) as usize;
    let reserved = (far / (2 * codes.ncols()).max(FEWEST_CELLS)).min(components / 2);
    let mut centres = kmeans(codes, components - reserved, rng, progress)?;
    if reserved > 0 {
        let assignments = assign(codes, &centres, progress)?;
        let mut cells = Vec::from_iter(0..codes.nrows());
        cells.sort_by_cached_key(|&cell| {
            let centre = centres.row_slice(assignments[cell]);
            simd::squared_distance(codes.row_slice(cell), centre).to_bits()
        });
        let further =
            kmeans(&codes.select_rows(&cells[cells.len() - far..]), reserved, rng, progress)?;
        centres.append(ndarray::Axis(0), further.view()).expect("they are equally wide");
    }
    assign(codes, &centres, progress)
}

struct Group {
    size: f64,
    mean: DVector<f64>,
    /// The sum over cells of (z − mean)(z − mean)ᵀ, plus their posterior variances on the diagonal.
    scatter: DMatrix<f64>,
}

impl Group {
    fn of(posteriors: &Matrix) -> Self {
        let (dims, mean) = (posteriors.ncols() / 2, posteriors.column_means());
        let centred = Matrix::from_shape_fn((posteriors.nrows(), dims), |(cell, dim)| {
            posteriors[[cell, dim]] - mean[dim] as f32
        });
        let mut scatter = vec![0.0; dims * dims];
        simd::product(centred.t(), centred.view(), &mut scatter);
        for posterior in posteriors.row_slices() {
            for (variance, log_sd) in scatter.iter_mut().step_by(dims + 1).zip(&posterior[dims..]) {
                *variance += math::exp(2.0 * log_sd);
            }
        }
        Self {
            size: posteriors.nrows() as f64,
            mean: DVector::from_row_slice(&mean[..dims]),
            scatter: DMatrix::from_vec(dims, dims, scatter).cast(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::assert_close;

    #[test]
    fn recovers_the_mixture_that_it_is_drawn_from() {
        let truth = Mixture {
            weights: vec![0.25, 0.75],
            means: matrix::from_values(2, 2, vec![-8.0, 0.0, 8.0, 3.0]),
            whiteners: matrix::from_values(2, 4, vec![0.8, 0.6, 0.0, 0.7, 0.5, -0.4, 0.0, 0.9]),
        };
        let rng = &mut random::seeded(1);
        // Posteriors so narrow that they are points.
        let mut posteriors = Matrix::from_shape_fn((20_000, 4), |_| -20.0);
        (0..20_000).for_each(|cell| truth.draw(rng, &mut posteriors.row_slice_mut(cell)[..2]));
        let fitted = Mixture::fit(&posteriors, 2, rng, &Progress::default()).unwrap();
        let probes = [-8.0, 0.0, -7.0, -1.0, 8.0, 3.0, 9.5, 4.0];
        for (found, expected) in fitted
            .on(&Cpu)
            .log_density(&probes)
            .into_iter()
            .zip(truth.on(&Cpu).log_density(&probes))
        {
            assert_close(found - expected, 0.0, 0.06);
        }
    }

    #[test]
    fn density_and_distance_match_the_standard_normal() {
        let posteriors = matrix::from_values(1, 4, vec![3.0, -4.0, 0.0, 0.0]);
        let mixture = Mixture::standard_normal(2);
        let found = mixture.densities_and_distances(&posteriors, &Progress::default()).unwrap();
        assert_close(found[[0, 0]], -12.5 - TAU.ln(), 1e-5);
        assert_close(found[[0, 1]], 25.0, 1e-5);
    }

    #[test]
    fn no_component_is_a_few_far_cells() {
        let mut posteriors = crate::testing::blobs(200, 4, 2, 1);
        posteriors.slice_mut(ndarray::s![..3, ..2]).fill(100.0);
        let fitted = Mixture::fit(&posteriors, 20, &mut random::seeded(1), &Progress::default());
        assert!(fitted.unwrap().means.iter().all(|&mean| mean < 70.0));
    }
}
