//! Computes a cell's place on the map as a robust weighted mean of its nearest prototypes' places,
//! and the derivative of that place.
//!
//! Saved models rely on these formulas and constants.

use crate::graph::neighbours::Nearest;
use std::array::from_fn;

/// The number of nearest prototypes whose places are averaged.
const BLENDED: usize = 8;
/// The search finds one more prototype, at whose distance the weights fall to zero.
pub const SEARCHED: usize = BLENDED + 1;
/// The rounds of reweighted averaging, which start at the nearest prototype's place. More rounds
/// spread cells further from that place.
const ROUNDS: usize = 3;

/// Coordinates, with zeros beyond the map's own dimensions.
pub type Place = [f32; 3];
/// One value for each blended prototype, nearest first.
type PerPrototype = [f32; BLENDED];

/// The places and weights of one cell's nearest prototypes.
pub struct Blend {
    /// For each axis, the prototypes' coordinates.
    places: [PerPrototype; 3],
    /// Each prototype's margin, divided by the nearest prototype's margin. A margin is how much
    /// nearer a prototype is than the last one searched, in squared distance. A prototype's weight
    /// is the cube of its value here.
    margins: PerPrototype,
    /// The nearest prototype's margin, in squared distance.
    largest_margin: f32,
}

impl Blend {
    #[inline(always)]
    pub fn new(nearest: &Nearest<SEARCHED>, places: &[Place]) -> Self {
        let distances = nearest.squared_distances;
        // Adding the smallest positive float gives equal weights if all prototypes are equally far.
        let margins: PerPrototype =
            from_fn(|at| distances[BLENDED] - distances[at] + f32::MIN_POSITIVE);
        Self {
            places: from_fn(|axis| from_fn(|at| places[nearest.centres[at]][axis])),
            margins: from_fn(|at| margins[at] / margins[0]),
            largest_margin: margins[0],
        }
    }

    /// The cell's coordinates. A plain weighted mean could fall between two clusters, so the cell
    /// starts at its nearest prototype, and each round lowers t-SNE's attraction cost,
    /// Σ weight · log(1 + d²).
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

    /// t-SNE's kernel, 1 / (1 + d²), between `place` and each prototype's place.
    #[inline(always)]
    fn kernels(&self, place: Place) -> PerPrototype {
        let square = |axis: usize, at: usize| (self.places[axis][at] - place[axis]).powi(2);
        from_fn(|at| 1.0 / (1.0 + square(0, at) + square(1, at) + square(2, at)))
    }

    /// The mean of the prototypes' places, weighted by weight · kernel, and the sum of those
    /// products.
    #[inline(always)]
    fn mean(&self, kernels: PerPrototype) -> (Place, f32) {
        let weights: PerPrototype = from_fn(|at| self.margins[at].powi(3) * kernels[at]);
        let total = sum(weights);
        (from_fn(|axis| sum(from_fn(|at| weights[at] * self.places[axis][at])) / total), total)
    }

    /// The derivatives of one coordinate of [`Self::place`] with respect to the cell's squared
    /// distance to each searched prototype.
    pub fn slopes(&self, axis: usize) -> [f32; SEARCHED] {
        // Backpropagation through the rounds. `by_x` is the derivative with respect to x.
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
                let (from_mean, from_before): (Place, Place) =
                    (offsets(mean, at), offsets(before, at));
                let by_product = (0..3).map(|i| by_mean[i] * from_mean[i]).sum::<f32>() / total;
                by_weight[at] += by_product * kernel;
                let by_square = by_product * self.margins[at].powi(3) * kernel * kernel;
                (0..3).for_each(|i| by_before[i] += 2.0 * by_square * from_before[i]);
            }
            by_mean = by_before;
        }
        // Scaling all the weights alike leaves a weighted mean unchanged, so `largest_margin` can
        // be treated as a constant.
        let by_margin: PerPrototype =
            from_fn(|at| 3.0 * self.margins[at].powi(2) * by_weight[at] / self.largest_margin);
        from_fn(|at| if at < BLENDED { -by_margin[at] } else { sum(by_margin) })
    }
}

/// Sums in pairs, in the order that vector instructions use.
#[inline(always)]
fn sum([a, b, c, d, e, f, g, h]: PerPrototype) -> f32 {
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
