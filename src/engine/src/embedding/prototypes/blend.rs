//! A cell's place as a robust weighted mean of its nearest prototypes' places, and its derivative.
//!
//! Saved models rely on these formulas and constants.

use crate::graph::neighbours::Nearest;
use std::array::from_fn;

/// The prototypes that place a cell.
const BLENDED: usize = 8;
/// One more is searched for: its distance is where the others' weights reach zero.
pub const SEARCHED: usize = BLENDED + 1;
/// The moves from the nearest prototype's place. More spread cells further from it.
const ROUNDS: usize = 3;

/// Coordinates, with zeros beyond the map's own dimensions.
pub type Place = [f32; 3];
type Each = [f32; BLENDED];

pub struct Blend {
    /// For each axis, the prototypes' coordinates.
    places: [Each; 3],
    /// How much nearer each prototype is than the last one searched, as a share of the nearest's
    /// lead. A prototype's weight is the cube of this.
    leads: Each,
    /// The nearest's lead, in squared distance.
    span: f32,
}

impl Blend {
    #[inline(always)]
    pub fn new(nearest: &Nearest<SEARCHED>, places: &[Place]) -> Self {
        let distances = nearest.squared_distances;
        // If all are equally far, the least positive number gives them equal weights.
        let leads: Each = from_fn(|at| distances[BLENDED] - distances[at] + f32::MIN_POSITIVE);
        Self {
            places: from_fn(|axis| from_fn(|at| places[nearest.centres[at]][axis])),
            leads: from_fn(|at| leads[at] / leads[0]),
            span: leads[0],
        }
    }

    /// The plain weighted mean could fall between two clusters. So a cell starts at its nearest
    /// prototype, and each round lowers t-SNE's pull on it, Σ weight · log(1 + d²).
    #[inline(always)]
    pub fn place(&self) -> Place {
        self.after(ROUNDS)
    }

    #[inline(always)]
    fn after(&self, rounds: usize) -> Place {
        let mut place = from_fn(|axis| self.places[axis][0]);
        for _ in 0..rounds {
            place = self.mean(self.kernels(place)).0;
        }
        place
    }

    /// t-SNE's kernel, 1 / (1 + d²), between `place` and each prototype's.
    #[inline(always)]
    fn kernels(&self, place: Place) -> Each {
        let square = |axis: usize, at: usize| (self.places[axis][at] - place[axis]).powi(2);
        from_fn(|at| 1.0 / (1.0 + square(0, at) + square(1, at) + square(2, at)))
    }

    /// The mean place with each weight multiplied by its kernel, and the sum of those products.
    #[inline(always)]
    fn mean(&self, kernels: Each) -> (Place, f32) {
        let weights: Each = from_fn(|at| self.leads[at].powi(3) * kernels[at]);
        let total = sum(weights);
        (from_fn(|axis| sum(from_fn(|at| weights[at] * self.places[axis][at])) / total), total)
    }

    /// The derivative of one coordinate of [`Self::place`] by each squared distance that was searched.
    pub fn slopes(&self, axis: usize) -> [f32; SEARCHED] {
        let mut by_mean: Place = from_fn(|other| f32::from(other == axis));
        let mut by_weight = [0.0; BLENDED];
        for round in (0..ROUNDS).rev() {
            let offsets =
                |from: Place, at: usize| from_fn(|axis| self.places[axis][at] - from[axis]);
            let before = self.after(round);
            let kernels = self.kernels(before);
            let (mean, total) = self.mean(kernels);
            let mut by_before = [0.0; 3];
            for (at, kernel) in kernels.into_iter().enumerate() {
                let (outward, onward): (Place, Place) = (offsets(mean, at), offsets(before, at));
                let by_product = (0..3).map(|i| by_mean[i] * outward[i]).sum::<f32>() / total;
                by_weight[at] += by_product * kernel;
                let by_square = by_product * self.leads[at].powi(3) * kernel * kernel;
                (0..3).for_each(|i| by_before[i] += 2.0 * by_square * onward[i]);
            }
            by_mean = by_before;
        }
        // A mean does not change with its weights' common scale, so the span counts as a constant.
        let by_lead: Each = from_fn(|at| 3.0 * self.leads[at].powi(2) * by_weight[at] / self.span);
        from_fn(|at| if at < BLENDED { -by_lead[at] } else { sum(by_lead) })
    }
}

/// In pairs, as vector instructions add.
#[inline(always)]
fn sum([a, b, c, d, e, f, g, h]: Each) -> f32 {
    ((a + e) + (c + g)) + ((b + f) + (d + h))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::random;
    use crate::testing::{assert_close, check_gradient};

    fn blend(distances: &[f32], places: &[Place]) -> Blend {
        let squared_distances = from_fn(|at| distances[at]);
        Blend::new(&Nearest { centres: from_fn(|at| at), squared_distances }, places)
    }

    #[test]
    fn slopes_match_finite_differences() {
        let rng = &mut random::seeded(1);
        let places: [Place; SEARCHED] = from_fn(|_| from_fn(|_| random::normal(rng)));
        for axis in 0..3 {
            check_gradient(&[1.0, 1.1, 1.15, 1.3, 1.4, 1.6, 1.7, 1.9, 2.2], 2e-3, |distances| {
                let blend = blend(distances, &places);
                (blend.place()[axis].into(), blend.slopes(axis).to_vec())
            });
        }
    }

    #[test]
    fn a_cell_between_two_clusters_lands_in_its_nearest() {
        let places: [Place; SEARCHED] =
            from_fn(|at| [40.0 * (at % 2) as f32, at as f32 / 8.0, 0.0]);
        let place = blend(&[1.0, 1.01, 1.02, 1.03, 1.04, 1.05, 1.06, 1.07, 2.0], &places).place();
        assert!(place[0] < 0.1 && place[1] > 0.2, "{place:?}");
    }

    #[test]
    fn equal_distances_of_any_size_give_a_place() {
        for distance in [0.0, 1.0, f32::MAX] {
            assert_close(blend(&[distance; SEARCHED], &[[2.0; 3]; SEARCHED]).place()[0], 2.0, 1e-6);
        }
    }
}
