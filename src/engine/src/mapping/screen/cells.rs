//! Per-cell quality control: finds cells that are empty, damaged, or off the instrument's scale.

use crate::compute::matrix::BLOCK_ROWS;
use crate::compute::parallel;
use crate::compute::statistics::quantile;
use crate::mapping::States;
use crate::mapping::expression::Source;
use crate::{Progress, Result};
use ndarray::{Axis, aview1};
use serde::{Deserialize, Serialize};

/// A droplet with fewer detected genes is empty. If under 10,000 genes were measured, the limit is
/// lower in proportion.
const FEWEST_GENES: f32 = 100.0;
/// A cell is damaged if mitochondrial genes hold over this share of its counts, and over three
/// times their median share in the sample, which is high in some tissues.
const MITOCHONDRIAL_SHARE: f32 = 0.2;
/// With fewer markers than this, a real cell may well be blank in all, or bright in all.
pub(super) const FEWEST_MARKERS: usize = 5;

/// R decodes these numbers, in which 0 is no artefact and 1 is a doublet.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Artefact {
    Empty = 2,
    Damaged = 3,
    OffScale = 4,
}

/// Quality control metrics. Both fields have a value per cell.
#[derive(Default, Deserialize, Serialize)]
pub struct Readings {
    /// The number of features that are not zero.
    detected: Vec<f32>,
    /// For genes, the share of counts that is mitochondrial. For markers, how far the cell is
    /// outside the reference's range, scaled so that above 1 is off the scale.
    excess: Vec<f32>,
}

/// Measures every cell of `source`. `mitochondrial` has the mitochondrial genes' indices among the
/// reference's features.
pub fn read(
    source: Source,
    states: &States,
    mitochondrial: &[usize],
    progress: &Progress,
) -> Result<Readings> {
    let all = Vec::from_iter(0..source.cells.count());
    let readings: Vec<Vec<_>> = if states.scale.has_rates() {
        let mut shares = vec![0.0; states.width];
        mitochondrial.iter().for_each(|&gene| shares[gene] = 1.0);
        let read = |block| progress.check().map(|()| read_genes(source, block, &shares));
        parallel::try_map(all.chunks(BLOCK_ROWS), read)?
    } else {
        let scale = PanelScale::of(source, states);
        let read = |block| progress.check().map(|()| scale.read(source, block));
        parallel::try_map(all.chunks(BLOCK_ROWS), read)?
    };
    let (detected, excess) = readings.into_iter().flatten().unzip();
    Ok(Readings { detected, excess })
}

/// Returns each cell's number of detected genes and mitochondrial share. `mitochondrial` has a
/// value for each of the reference's genes: 1 if it is mitochondrial, and otherwise 0.
fn read_genes(source: Source, cells: &[usize], mitochondrial: &[f64]) -> Vec<(f32, f32)> {
    let mut sums = vec![[0.0; 3]; cells.len()];
    source.cells.visit(
        cells,
        source.known,
        #[inline(always)]
        |row, gene, value| {
            let (amount, [detected, total, mito]) =
                (source.scale.amount(value).max(0.0), sums[row]);
            sums[row] = [
                detected + f64::from(amount > 0.0),
                total + amount,
                mito + amount * mitochondrial[gene],
            ];
        },
    );
    let reading =
        |[detected, total, mito]: [f64; 3]| (detected as f32, (mito / total.max(1e-30)) as f32);
    sums.into_iter().map(reading).collect()
}

/// The range of the reference's markers, transformed but not standardised.
struct PanelScale {
    /// The lowest and highest level of any marker in any state, widened by three of the marker's
    /// units.
    bottom: f64,
    top: f64,
    /// For each selected marker, a value brighter than any known cell: its highest level in any
    /// state, plus three units.
    ceilings: Vec<f64>,
}

impl PanelScale {
    fn of(source: Source, states: &States) -> Self {
        let preprocessor = source.preprocessor;
        let (levels, margins) = (states.levels(&states.features), &aview1(&states.units) * 3.0);
        let lows = levels.fold_axis(Axis(0), f32::MAX, |low, &x| low.min(x)) - &margins;
        let highs = levels.fold_axis(Axis(0), f32::MIN, |high, &x| high.max(x)) + &margins;
        let ceilings = vec![f64::MIN; preprocessor.selected.len()];
        let mut scale = Self { bottom: f64::MAX, top: f64::MIN, ceilings };
        for ((marker, low), high) in states.features.iter().zip(lows).zip(highs) {
            let slot = preprocessor.selected.binary_search(marker).expect("markers are selected");
            let [low, high] = [low, high]
                .map(|x| preprocessor.centre[slot] + preprocessor.spread[slot] * f64::from(x));
            (scale.bottom, scale.top, scale.ceilings[slot]) =
                (scale.bottom.min(low), scale.top.max(high), high);
        }
        scale
    }

    /// Returns each event's `detected` and `excess`. An event is off the scale if it is too bright
    /// in every marker, or if one value is above `top` by more than twice the span from `bottom` to
    /// `top`. Compensation leaves long negative tails, so below `bottom` the limit is ten spans.
    fn read(&self, source: Source, cells: &[usize]) -> Vec<(f32, f32)> {
        let reader = source.preprocessor.reader(source.cells, source.known);
        let markers = reader.present.iter().filter(|&&present| present).count();
        let (span, mut sums) = (self.top - self.bottom, vec![(0, 0, 0.0); cells.len()]);
        reader.visit(cells, |row, slot, x| {
            let (detected, bright, furthest) = &mut sums[row];
            *detected += usize::from(x != 0.0);
            *bright += usize::from(x > self.ceilings[slot]);
            *furthest = f64::max(
                *furthest,
                f64::max((x - self.top) / 2.0, (self.bottom - x) / 10.0) / span,
            );
        });
        let reading = |(detected, bright, furthest): (usize, usize, f64)| {
            let is_saturated = bright == markers && markers >= FEWEST_MARKERS;
            (detected as f32, if is_saturated { 2.0 } else { furthest.min(2.0) as f32 })
        };
        sums.into_iter().map(reading).collect()
    }
}

/// Returns the artefact, if any, of each cell of one sample. `features` is the number of features
/// that the sample shares with the reference.
pub fn judge(
    Readings { detected, excess }: &Readings,
    has_rates: bool,
    features: usize,
) -> Vec<Option<Artefact>> {
    let (fewest, most, too_much) = if has_rates {
        let fewest = fewest_genes(detected, features);
        let shares =
            excess.iter().zip(detected).filter(|cell| *cell.1 >= fewest).map(|cell| *cell.0);
        (fewest, MITOCHONDRIAL_SHARE.max(3.0 * quantile(shares, 0.5)), Artefact::Damaged)
    } else {
        (f32::from(features >= FEWEST_MARKERS), 1.0, Artefact::OffScale)
    };
    let verdict = |(&detected, &excess): (&f32, &f32)| {
        if detected < fewest { Some(Artefact::Empty) } else { (excess > most).then_some(too_much) }
    };
    detected.iter().zip(excess).map(verdict).collect()
}

/// The number of detected genes below which a droplet is empty, if `genes` were measured.
fn fewest_genes(detected: &[f32], genes: usize) -> f32 {
    let fewest = (FEWEST_GENES * genes as f32 / 1e4).clamp(1.0, FEWEST_GENES);
    // In unfiltered data, many droplets are empty and form a plateau of few detected genes. The
    // limit is raised to cover the plateau's upper tail.
    let [plateau, top] = [0.25, 0.99].map(|share| quantile(detected.iter().copied(), share));
    if plateau < top / 10.0 { (3.0 * plateau).clamp(fewest, 2.0 * FEWEST_GENES) } else { fewest }
}

#[cfg(test)]
mod tests {
    use super::Artefact::*;
    use super::*;

    /// The verdicts on the `odd` cells, beside 100 `usual` ones, as (detected, excess).
    fn verdicts(
        usual: (f32, f32),
        odd: &[(f32, f32)],
        has_rates: bool,
        features: usize,
    ) -> Vec<Option<Artefact>> {
        let (detected, excess) = odd.iter().copied().chain([usual; 100]).unzip();
        judge(&Readings { detected, excess }, has_rates, features)[..odd.len()].to_vec()
    }

    #[test]
    fn the_limits_follow_the_panel_and_the_sample() {
        let odd = [(0.0, 0.0), (60.0, 0.0), (150.0, 0.0), (2000.0, 0.3), (2000.0, 0.1)];
        let genes = |usual, features| verdicts(usual, &odd, true, features);
        assert_eq!(
            genes((900.0, 0.02), 20_000),
            [Some(Empty), Some(Empty), None, Some(Damaged), None]
        );
        // A panel has few genes to detect, and heart muscle is rich in mitochondria.
        assert_eq!(genes((900.0, 0.25), 300), [Some(Empty), None, None, None, None]);
        // Unfiltered droplets.
        assert_eq!(genes((70.0, 0.02), 20_000)[2], Some(Empty));
    }

    #[test]
    fn a_blank_event_is_empty_unless_the_markers_are_very_few() {
        let markers = |count| verdicts((3.0, 0.0), &[(0.0, 0.0), (3.0, 2.0)], false, count);
        assert_eq!(
            (markers(8), markers(3)),
            (vec![Some(Empty), Some(OffScale)], vec![None, Some(OffScale)])
        );
    }
}
