//! Labels a sample's cells. The cells are brought to the reference's sequencing depth and
//! classified, and each cell's probabilities are averaged with its neighbours'.

use super::expression::Expression;
use super::profiles::{Weights, argmax, evenly};
use super::reference::labeller::Labeller;
use super::{States, Tuning};
use crate::compute::simd;
use crate::{Matrix, Progress, Result, RowMajor};
use serde::{Deserialize, Serialize};

#[derive(Deserialize, Serialize)]
pub struct Labels {
    /// The sample's median library size divided by the reference's, or 1 for markers.
    depth: f32,
    /// The power to which probabilities are raised, so that confidences are calibrated.
    sharpness: f32,
    /// For each labeller, [fitted cells, labels]: the probabilities before smoothing.
    pub probabilities: Vec<Matrix>,
}

impl Labels {
    /// The sample's effect must have been removed from the `cells`. A labeller is trained at the
    /// reference's depth, so shallow cells are first pooled with their `neighbours` to reach it.
    pub fn new(
        (states, labellers): (&States, &[Labeller]),
        cells: &Expression,
        neighbours: &[Weights],
        tuning: &Tuning,
        progress: &Progress,
    ) -> Result<Self> {
        let mut labels = Self { depth: 1.0, sharpness: 1.0, probabilities: vec![] };
        if states.scale.has_rates() {
            labels.depth = cells.median_depth() / states.depth;
            // Pooled cells share their errors with their neighbours, so smoothing costs them less
            // confidence, and they need less sharpening.
            labels.sharpness += tuning.label_sharpening / labels.pooled_cells() as f32;
        }
        let nearest = |links: &Weights| {
            evenly(&Vec::from_iter(links.iter().take(labels.pooled_cells()).map(|link| link.0)))
        };
        labels.probabilities = if labels.pooled_cells() > 1 && !labellers.is_empty() {
            let rows = cells.blends(&Vec::from_iter(neighbours.iter().map(nearest)), progress)?;
            labellers.iter().map(|labeller| labeller.apply(cells, &rows, 1.0, progress)).collect()
        } else {
            labels.classify((states, labellers), cells, progress)
        }?;
        Ok(labels)
    }

    /// How many of the sample's cells together have the library size of one reference cell.
    pub fn pooled_cells(&self) -> usize {
        (self.depth.recip().round() as usize).max(1)
    }

    /// For each labeller, [cells, labels]: probabilities without pooling. Cells that are deeper
    /// than the reference's are seen as if downsampled to its depth.
    pub fn classify(
        &self,
        (states, labellers): (&States, &[Labeller]),
        cells: &Expression,
        progress: &Progress,
    ) -> Result<Vec<Matrix>> {
        let rows = states.with_absent_markers(&cells.rows, &cells.present, progress)?;
        labellers
            .iter()
            .map(|labeller| labeller.apply(cells, &rows, 1.0 / self.depth, progress))
            .collect()
    }

    /// One labeller's final probabilities for a cell: a weighted mean, which is then sharpened. The
    /// cell's `raw` probabilities have `self_weight`, and its neighbours' have the rest.
    pub fn smoothed(
        &self,
        labeller: usize,
        raw: &[f32],
        self_weight: f32,
        neighbours: &Weights,
    ) -> Vec<f32> {
        let mut tally = Vec::from_iter(raw.iter().map(|p| p * self_weight));
        for &(other, weight) in neighbours {
            let theirs = self.probabilities[labeller].row_slice(other);
            simd::add_scaled(&mut tally, (1.0 - self_weight) * weight, theirs);
        }
        let most = tally[argmax(&tally)];
        let sharpen = |p: f32| simd::math::exp(self.sharpness * simd::math::ln(p / most + 1e-12));
        tally.iter_mut().for_each(|p| *p = sharpen(*p));
        let total = tally.iter().sum::<f32>();
        tally.into_iter().map(|odds| odds / total).collect()
    }

    /// The first labeller's label for a fitted cell, from 1, or `None` if there is no labeller.
    pub fn first_label(&self, cell: usize, neighbours: &Weights) -> Option<usize> {
        let raw = self.probabilities.first()?.row_slice(cell);
        Some(argmax(&self.smoothed(0, raw, SELF_WEIGHT, neighbours)) + 1)
    }
}

/// The weight of a cell's own probabilities in smoothing. Its neighbours' have the rest.
pub const SELF_WEIGHT: f32 = 0.5;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::matrix;
    use crate::testing::assert_close;

    #[test]
    fn neighbours_can_outvote_a_cell_that_is_unsure() {
        let probabilities = vec![matrix::from_values(2, 2, vec![0.1, 0.9, 0.3, 0.7])];
        let labels = Labels { depth: 1.0, sharpness: 2.0, probabilities };
        let found = labels.smoothed(0, &[0.6, 0.4], 0.5, &evenly(&[0, 1]));
        assert_close(found[1], 0.36 / (0.36 + 0.16), 1e-4);
        assert_close(found[0] + found[1], 1.0, 1e-6);
    }
}
