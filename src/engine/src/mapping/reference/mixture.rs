//! A density over markers, made from the states: a mixture of Student's t distributions with
//! diagonal scales.

use super::States;
use crate::compute::matrix::View;
use crate::compute::random::Rng;
use crate::compute::simd::{self, math};
use crate::compute::statistics::{members_of, weighted_quantile};
use crate::graph::neighbours::{assign, kmeans};
use crate::mapping::profiles::product;
use crate::{Matrix, Progress, Result, RowMajor};
use ndarray::{Array1, Axis, aview1};

/// The degrees of freedom. Cytometry has heavier tails than a normal distribution's.
const FREEDOM: f32 = 8.0;

#[derive(Clone)]
pub struct Mixture {
    /// Both are [components, markers].
    pub means: Matrix,
    precisions: Matrix,
    /// The mixing weights: each component's share of the cells.
    pub shares: Array1<f32>,
}

impl Mixture {
    /// The mixture over these `markers` that has a component for each state.
    pub fn of(states: &States, markers: &[usize]) -> Self {
        let scatter = states.scatter(markers) * aview1(&states.units_of(markers));
        let sizes = Array1::from_iter(states.sizes.iter().map(|&size| size as f32));
        Self {
            means: states.levels(markers),
            precisions: scatter.powi(-2),
            shares: &sizes / sizes.sum(),
        }
    }

    pub fn count(&self) -> usize {
        self.shares.len()
    }

    /// Each marker's mean and variance over the whole mixture.
    pub fn moments(&self) -> (Array1<f32>, Array1<f32>) {
        let shares = (&self.shares / self.shares.sum()).insert_axis(Axis(1));
        let mean = (&self.means * &shares).sum_axis(Axis(0));
        let squares = (&self.means - &mean).pow2() + self.precisions.recip();
        (mean, (squares * shares).sum_axis(Axis(0)))
    }

    /// For each marker, about the 0.5th percentile of the reference's cells. It is taken as the 3rd
    /// percentile of the states' means minus one standard deviation, since a sixth of a state's
    /// cells lie below that.
    pub fn floors(&self) -> Vec<f32> {
        let lows = &self.means - self.precisions.powf(-0.5);
        let floor = |lows: ndarray::ArrayView1<f32>| {
            let mut pairs = Vec::from_iter(lows.iter().copied().zip(self.shares.iter().copied()));
            weighted_quantile(&mut pairs, 0.03)
        };
        lows.columns().into_iter().map(floor).collect()
    }

    /// Merges nearby components until there are at most `count`, keeping their means and variances.
    pub fn coarse(&self, count: usize, rng: &mut Rng, progress: &Progress) -> Result<Self> {
        let centres = kmeans(&self.means, count, rng, progress)?;
        let mut groups = members_of(&assign(&self.means, &centres, progress)?, 0);
        groups.retain(|group| !group.is_empty());
        let shape = (groups.len(), self.means.ncols());
        let (mut means, mut variances) = (Matrix::zeros(shape), Matrix::zeros(shape));
        let mut shares = Array1::zeros(groups.len());
        for (at, group) in groups.iter().enumerate() {
            let part = Self {
                means: self.means.select_rows(group),
                precisions: self.precisions.select_rows(group),
                shares: self.shares.select(Axis(0), group),
            };
            let (mean, variance) = part.moments();
            means.row_mut(at).assign(&mean);
            variances.row_mut(at).assign(&variance);
            shares[at] = part.shares.sum();
        }
        Ok(Self { means, precisions: variances.recip(), shares })
    }

    /// `cells` is [cells, markers]. Returns two matrices [cells, components]: log(share · density),
    /// and the cell's weight in an EM update of a t distribution, which falls with its distance.
    pub fn log_densities(&self, cells: View) -> (Matrix, Matrix) {
        let (markers, weighted) = (self.means.ncols() as f32, &self.means * &self.precisions);
        let mut densities = product(cells.pow2().view(), self.precisions.t());
        simd::add_product(cells, (&weighted * -2.0).t(), densities.values_mut());
        let squares = (weighted * &self.means).sum_axis(Axis(1)).to_vec();
        let power = (FREEDOM + markers) / 2.0;
        let normaliser = libm::lgammaf(power)
            - libm::lgammaf(FREEDOM / 2.0)
            - markers / 2.0 * (FREEDOM * std::f32::consts::PI).ln();
        let peaks =
            (self.shares.ln() + self.precisions.ln().sum_axis(Axis(1)) / 2.0 + normaliser).to_vec();
        let mut weights = Matrix::zeros(densities.dim());
        for cell in 0..cells.nrows() {
            let pairs = densities.row_slice_mut(cell).iter_mut().zip(weights.row_slice_mut(cell));
            simd::vectorised!(for ((density, weight), (square, peak)) in
                pairs.zip(squares.iter().zip(&peaks))
            {
                let stretch = 1.0 + (*density + square).max(0.0) / FREEDOM;
                (*density, *weight) =
                    (peak - power * math::ln(stretch), 2.0 * power / FREEDOM / stretch);
            });
        }
        (densities, weights)
    }

    /// [cells, components]: the probability that each cell came from each component. `cells` is
    /// [cells, markers].
    pub fn posterior(&self, cells: View) -> Matrix {
        let mut shares = self.log_densities(cells).0;
        let rows = shares.values_mut().chunks_exact_mut(self.count());
        rows.for_each(|row| _ = simd::vectorised!(math::softmax(row)));
        shares
    }

    /// `weights` is [cells, components]. Returns two matrices [markers, cells]: the sums over
    /// components of weight · precision, and of weight · precision · mean.
    pub fn pulls(&self, weights: &Matrix) -> (Matrix, Matrix) {
        let sum = |values: &Matrix| product(values.t(), weights.t());
        (sum(&self.precisions), sum(&(&self.means * &self.precisions)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::{matrix, random};
    use crate::mapping::fixtures::{MARKERS, panel_states};
    use crate::testing::assert_close;

    #[test]
    fn the_density_integrates_to_one() {
        let mixture = Mixture {
            means: matrix::from_values(2, 2, vec![-1.0, 0.0, 2.0, 1.0]),
            precisions: matrix::from_values(2, 2, vec![1.0, 4.0, 0.5, 2.0]),
            shares: vec![0.3, 0.7].into(),
        };
        let grid = Matrix::from_shape_fn((40_000, 2), |(at, axis)| {
            [at / 200, at % 200][axis] as f32 / 5.0 - 20.0
        });
        let masses = mixture.log_densities(grid.view()).0.exp().sum_axis(Axis(0)) / 25.0;
        assert_close(masses[0], 0.3, 1e-3);
        assert_close(masses[1], 0.7, 1e-3);
    }

    #[test]
    fn a_coarser_mixture_has_the_same_moments() {
        let fine = Mixture::of(&panel_states(), &Vec::from_iter(0..MARKERS));
        let coarse = fine.coarse(3, &mut random::seeded(1), &Progress::default()).unwrap();
        let (fine, moments) = (fine.moments(), coarse.moments());
        assert!(coarse.count() <= 3);
        assert!((fine.0 - moments.0).iter().chain(&(fine.1 - moments.1)).all(|x| x.abs() < 1e-3));
    }
}
