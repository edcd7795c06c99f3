//! Mean expression over *neighbourhoods*. A neighbourhood is a metacell with enough of the cells
//! around it to average away the sampling noise of counts.

use super::Groups;
use crate::compute::parallel;
use crate::mapping::States;
use crate::mapping::expression::{Columns, Expression, Row};
use crate::mapping::profiles::{Weights, evenly, highest, summed};
use crate::{Matrix, Progress, Result, RowMajor};
use ndarray::Axis;

/// A gene is compared if it exceeds this rate in a state, or four times this rate in a metacell.
const EXPRESSED: f32 = 1.0;
/// The most genes that are compared. The highest peak rates are chosen.
const MAX_GENES: usize = 10_000;

/// The length of the random walk that finds a neighbourhood's cells.
const STEPS: usize = 3;
/// The most cells in a neighbourhood. The limit also keeps a large sample's neighbourhoods about as
/// noisy as a small one's, so that novelty does not depend on the size of the sample.
const MAX_CELLS: usize = 200;

pub struct Neighbourhoods {
    /// The cells in each metacell's neighbourhood.
    pub members: Vec<Weights>,
    /// The genes that are compared, as indices among the reference's.
    pub genes: Vec<usize>,
    /// [neighbourhoods, genes]: mean rates.
    pub rates: Matrix,
    /// [neighbourhoods, genes]: each mean rate's standard error, divided by the rate. It comes from
    /// the variance between cells, so a gene that is high in just one cell has an error near 1.
    pub errors: Matrix,
    /// For each neighbourhood, the rate that a single count amounts to in its mean. A mean rate's
    /// Poisson variance is the rate times this.
    pub rate_per_count: Vec<f32>,
}

impl Neighbourhoods {
    pub fn new(
        states: &States,
        cells: &Expression,
        groups: &Groups,
        progress: &Progress,
    ) -> Result<Self> {
        let members = parallel::map(&groups.metacells, |metacell| neighbourhood(metacell, groups));
        let genes = expressed(states, &cells.means(&groups.metacells, progress)?, &cells.present);
        let (columns, shape) = (Columns::new(&genes, states.width), (members.len(), genes.len()));
        let (mut rates, mut errors) = (Matrix::zeros(shape), Matrix::zeros(shape));
        let rows =
            rates.values_mut().chunks_mut(shape.1).zip(errors.values_mut().chunks_mut(shape.1));
        parallel::try_each(rows.zip(&members), |((rates, errors), neighbourhood)| {
            for &(cell, weight) in neighbourhood {
                columns.visit(&cells.rows[cell], |gene, rate| {
                    rates[gene] += weight * rate;
                    errors[gene] += (weight * rate).powi(2);
                });
            }
            let squared_weights: f32 = neighbourhood.iter().map(|cell| cell.1 * cell.1).sum();
            for (error, rate) in errors.iter_mut().zip(&*rates) {
                *error = (*error / (rate * rate).max(1e-12) - squared_weights).max(0.0).sqrt();
            }
            progress.check()
        })?;
        let per_count = |neighbourhood: &Weights| {
            neighbourhood.iter().map(|&(cell, w)| w * w * cells.rate_per_count[cell]).sum()
        };
        let rate_per_count = members.iter().map(per_count).collect();
        Ok(Self { rate_per_count, members, genes, rates, errors })
    }
}

/// The cells that a short random walk from a metacell is likeliest to reach, weighted by the
/// probability of reaching them.
fn neighbourhood(metacell: &[usize], groups: &Groups) -> Weights {
    let onward = |(cell, chance): (usize, f32)| {
        groups.neighbours[cell].iter().map(move |link| (link.0, chance * link.1))
    };
    let mut neighbourhood = evenly(metacell);
    for _ in 0..STEPS {
        neighbourhood = summed(neighbourhood.into_iter().flat_map(onward).collect());
    }
    neighbourhood.sort_by(|a, b| b.1.total_cmp(&a.1));
    neighbourhood.truncate(MAX_CELLS);
    let total: f32 = neighbourhood.iter().map(|cell| cell.1).sum();
    neighbourhood.into_iter().map(|(cell, chance)| (cell, chance / total)).collect()
}

/// The genes to compare, ascending. `present` marks the genes that the sample has.
fn expressed(states: &States, metacells: &[Row], present: &[bool]) -> Vec<usize> {
    let mut peaks = vec![0f32; states.width];
    for &(gene, rate) in metacells.iter().flatten() {
        // A metacell has fewer cells than a state, and so higher peaks by chance.
        peaks[gene as usize] = peaks[gene as usize].max(rate / 4.0);
    }
    let highs = states.levels(&states.features).fold_axis(Axis(0), 0f32, |high, &x| high.max(x));
    for (&gene, high) in states.features.iter().zip(highs).filter(|(gene, _)| present[**gene]) {
        peaks[gene] = peaks[gene].max(high.exp_m1());
    }
    highest(&peaks, peaks.iter().filter(|&&peak| peak > EXPRESSED).count().clamp(1, MAX_GENES))
}
