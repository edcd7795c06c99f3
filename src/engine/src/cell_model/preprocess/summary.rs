//! Statistics of a small sample of cells. R uses them to judge what kind of values a matrix has,
//! and whether they are on a model's scale. A *panel* is a narrow matrix of markers, as in
//! cytometry, and its *channels* are the features that are markers.

use super::cells::{Cells, Slots};
use super::reader::of_feature;
use super::scale::Scale;
use crate::compute::matrix::BLOCK_ROWS;
use crate::compute::parallel;
use crate::compute::simd::math::off_whole;
use crate::compute::statistics::quantile;
use crate::{Progress, Result};
use serde::{Deserialize, Serialize};

/// The largest plausible logged expression value. Data with larger values is not logged.
const MAX_LOGGED: f64 = 30.0;
/// The interquartile range of a standard normal distribution.
const NORMAL_IQR: f32 = 1.35;

/// A cell's values that are not zero: (slot, value), by ascending slot.
type Row = Vec<(usize, f64)>;

/// What R asks to have summarised.
#[derive(Deserialize)]
pub struct Question {
    /// The number of slots.
    pub width: usize,
    /// The slots of a panel's markers. `None` if the matrix has too many features to be a panel.
    pub channels: Option<Vec<usize>>,
    /// The cofactor of an asinh to apply for `transformed`: one for all slots, or one for each.
    pub cofactor: Option<Vec<f64>>,
    /// Whether the values could be logarithms. `false` saves the work of undoing them.
    pub may_be_logged: bool,
}

#[derive(Serialize)]
pub struct Summary {
    /// The number of cells that were summarised.
    pub glanced: usize,
    /// The share of values that are not zero.
    pub filled: f64,
    /// The median of the non-zero values.
    pub middle: f32,
    /// The non-zero values' mean distance from a whole number.
    pub off_whole: f64,
    /// The magnitudes of the values as given.
    pub sizes: Sizes,
    /// The magnitudes after the asinh. Equal to `sizes` if there is no cofactor.
    pub transformed: Sizes,
    /// First the values as given. If they could be logarithms, three more entries follow, with
    /// bases e, 2 and 10 undone.
    pub amounts: Vec<Amounts>,
}

/// How large the values are. `high`, `tail`, `ends` and `departure` are only set for a panel.
#[derive(Clone, Default, Serialize)]
pub struct Sizes {
    /// The 1%, 50%, 95% and 99% quantiles of the cells' largest magnitudes. For a panel, only the
    /// channels count.
    pub peaks: [f32; 4],
    /// Each slot's standard deviation.
    pub spreads: Vec<f64>,
    /// For each channel, the 99% quantile of its magnitudes.
    pub high: Vec<f32>,
    /// How heavy-tailed the channels are: the median, over those whose `high` is positive, of
    /// `high` divided by the channel's median magnitude.
    pub tail: f32,
    /// The 0.5% and 99.5% quantiles of all the channels' values together.
    pub ends: [f32; 2],
    /// How far the channels are from being standardised: the 90% quantile of |mean| + |log sd|.
    pub departure: f32,
}

/// Statistics of the values taken as amounts of genes, after undoing any logarithm.
#[derive(Serialize)]
pub struct Amounts {
    /// The base of the logarithm that was undone, if any.
    pub base: Option<f64>,
    /// Each cell's total and its least non-zero amount. Both are 0 for an empty cell.
    pub totals: Vec<f64>,
    pub leasts: Vec<f64>,
    /// The medians of `totals` and `leasts`, without the empty cells.
    pub total: f32,
    pub least: f32,
    /// A robust standard deviation of the totals' logarithms. Infinite with under five cells.
    pub spread: f32,
    /// How far the cells' small amounts are, on average, from whole multiples of their cell's
    /// least. Scaled counts have about 0. It is 1 if there are too few such amounts to tell.
    pub misfit: f64,
    /// Each slot's share of all amounts.
    pub shares: Vec<f64>,
}

impl Summary {
    pub fn of(
        cells: &Cells,
        slots: &Slots,
        question: &Question,
        progress: &Progress,
    ) -> Result<Self> {
        let all = Vec::from_iter(0..cells.count());
        let read = |block: &[usize]| {
            let mut rows: Vec<Row> = vec![Vec::new(); block.len()];
            cells.visit(block, slots, |row, slot, value| rows[row].push((slot, value)));
            rows.iter_mut().for_each(|row| row.sort_unstable_by_key(|entry| entry.0));
            rows
        };
        let rows =
            Vec::from_iter(parallel::map(all.chunks(BLOCK_ROWS), read).into_iter().flatten());
        let values = || rows.iter().flatten().map(|entry| entry.1);
        let wanted = slots[..cells.features].iter().flatten().count();

        let measure_sizes = || {
            let sizes = Sizes::of(&rows, question);
            let transformed = question.cofactor.as_ref().map_or(sizes.clone(), |cofactor| {
                let asinh =
                    |&(slot, x): &(usize, f64)| (slot, (x / of_feature(cofactor, slot)).asinh());
                let rows = Vec::from_iter(rows.iter().map(|row| row.iter().map(asinh).collect()));
                Sizes::of(&rows, question)
            });
            (sizes, transformed, quantile(values().map(|x| x as f32), 0.5))
        };
        let measure_amounts = || {
            let bases = [None, Some(std::f64::consts::E), Some(2.0), Some(10.0)];
            let may_be_logged = question.may_be_logged && values().all(|x| x <= MAX_LOGGED);
            let bases = &bases[..if may_be_logged { 4 } else { 1 }];
            parallel::map(bases, |&base| Amounts::of(&rows, base, question.width))
        };
        let ((sizes, transformed, middle), amounts) =
            parallel::join(measure_sizes, measure_amounts);
        let summary = Self {
            glanced: rows.len(),
            filled: rows.iter().map(Vec::len).sum::<usize>() as f64
                / (rows.len() * wanted).max(1) as f64,
            middle,
            off_whole: mean_off_whole(values()),
            amounts,
            sizes,
            transformed,
        };
        progress.check().map(|()| summary)
    }
}

impl Sizes {
    fn of(rows: &[Row], question: &Question) -> Self {
        let (means, spreads) = moments(rows, question.width);
        let quantiles =
            |peaks: &[f32]| [0.01, 0.5, 0.95, 0.99].map(|at| quantile(peaks.to_vec(), at));
        let Some(channels) = &question.channels else {
            let peak = |row: &Row| row.iter().map(|entry| entry.1.abs() as f32).reduce(f32::max);
            let peaks = quantiles(&Vec::from_iter(rows.iter().filter_map(peak)));
            return Self { peaks, spreads, ..Self::default() };
        };
        let mut columns = vec![vec![0f32; rows.len()]; question.width];
        for (cell, row) in rows.iter().enumerate() {
            row.iter().for_each(|&(slot, x)| columns[slot][cell] = x as f32);
        }
        let panel = || channels.iter().map(|&slot| &columns[slot]);
        let magnitude = |column: &Vec<f32>, at| quantile(column.iter().map(|x| x.abs()), at);
        let peak = |cell: usize| panel().map(|column| column[cell].abs()).fold(0.0, f32::max);
        let high = Vec::from_iter(panel().map(|column| magnitude(column, 0.99)));
        // The caps stop a mostly zero or constant channel from giving an infinite value.
        let tail = |(high, column): (&f32, _)| (high / magnitude(column, 0.5)).min(1e30);
        let with_signal = high.iter().zip(panel()).filter(|channel| *channel.0 > 0.0);
        let departure =
            |&slot: &usize| (means[slot].abs() + spreads[slot].ln().abs()).min(1e30) as f32;
        Self {
            peaks: quantiles(&Vec::from_iter((0..rows.len()).map(peak))),
            tail: quantile(with_signal.map(tail), 0.5),
            ends: [0.005, 0.995].map(|at| quantile(panel().flatten().copied(), at)),
            departure: quantile(channels.iter().map(departure), 0.9),
            high,
            spreads,
        }
    }
}

/// Each slot's mean and standard deviation.
fn moments(rows: &[Row], width: usize) -> (Vec<f64>, Vec<f64>) {
    let count = rows.len().max(1) as f64;
    let (mut means, mut zeros) = (vec![0.0; width], vec![count; width]);
    for &(slot, x) in rows.iter().flatten() {
        means[slot] += x / count;
        zeros[slot] -= 1.0;
    }
    let mut squares =
        Vec::from_iter(means.iter().zip(zeros).map(|(mean, zeros)| zeros * mean * mean));
    rows.iter().flatten().for_each(|&(slot, x)| squares[slot] += (x - means[slot]).powi(2));
    (means, squares.into_iter().map(|sum| (sum / count).sqrt()).collect())
}

impl Amounts {
    fn of(rows: &[Row], base: Option<f64>, width: usize) -> Self {
        let scale = base.map_or(Scale::Counts, Scale::Logged);
        let (mut totals, mut leasts, mut shares, mut steps) =
            (vec![], vec![], vec![0.0; width], vec![]);
        for row in rows {
            let amounts = Vec::from_iter(row.iter().map(|entry| scale.amount(entry.1)));
            row.iter().zip(&amounts).for_each(|(entry, amount)| shares[entry.0] += amount);
            let least = amounts.iter().copied().reduce(f64::min).unwrap_or(0.0);
            // A step is an amount as a multiple of the cell's least. Only small steps are kept,
            // since rounding in the input would blur larger ones.
            steps.extend(
                amounts.iter().map(|x| x / least).filter(|&step| step > 1.001 && step < 10.0),
            );
            totals.push(amounts.iter().sum());
            leasts.push(least);
        }
        let all: f64 = totals.iter().sum();
        let median =
            |values: &[f64]| quantile(values.iter().filter(|&&x| x != 0.0).map(|&x| x as f32), 0.5);
        let logs = Vec::from_iter(totals.iter().filter(|&&x| x > 0.0).map(|x| x.ln() as f32));
        let iqr = quantile(logs.clone(), 0.75) - quantile(logs.clone(), 0.25);
        let has_steps = steps.len() >= 10 && steps.iter().any(|&step| step > 1.5);
        Self {
            total: median(&totals),
            least: median(&leasts),
            spread: if logs.len() >= 5 { iqr / NORMAL_IQR } else { f32::INFINITY },
            misfit: if has_steps { mean_off_whole(steps.into_iter()) } else { 1.0 },
            shares: shares.into_iter().map(|sum| sum / all).collect(),
            base,
            totals,
            leasts,
        }
    }
}

fn mean_off_whole(values: impl Iterator<Item = f64>) -> f64 {
    let add = |(sum, count), x: f64| (sum + off_whole(x), count + 1.0);
    let (sum, count) = values.fold((0.0, 0.0), add);
    sum / f64::max(count, 1.0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cell_model::preprocess::{Numbers, Storage};
    use crate::testing::assert_close;

    /// Summarises six cells of eight features. Cell `i` has the counts 0, 1, ..., 7 times `i + 1`,
    /// each passed through `value`.
    fn summary(value: impl Fn(f64) -> f64, cofactor: Option<Vec<f64>>) -> Summary {
        let values = Vec::from_iter((0..48).map(|at| value(f64::from(at % 8 * (at / 8 + 1)))));
        let storage = Storage::ByCell(Numbers::Real(&values));
        let cells = Cells { stored: 6, subset: None, features: 8, storage };
        let question =
            Question { width: 8, channels: Some(vec![1, 2]), cofactor, may_be_logged: true };
        Summary::of(&cells, &cells.all_slots(), &question, &Progress::default()).unwrap()
    }

    #[test]
    fn only_the_right_base_gives_back_whole_steps_and_the_totals() {
        let found = summary(|x| (1.0 + x).log2(), None).amounts;
        assert_eq!(
            Vec::from_iter(found.iter().map(|amounts| amounts.misfit < 1e-9)),
            [false, false, true, false]
        );
        assert_close(found[2].total, 28.0 * 3.5, 1e-5);
        assert_close(found[2].shares[7] as f32, 0.25, 1e-6);
    }

    #[test]
    fn sizes_are_those_of_the_channels_before_and_after_the_asinh() {
        let found = summary(|x| x, Some(vec![5.0]));
        assert_eq!((found.filled, found.off_whole, found.amounts.len()), (7.0 / 8.0, 0.0, 1));
        // The channels hold 1 to 6, and twice that.
        assert_close(found.sizes.peaks[1], 7.0, 1e-6);
        assert_close(found.sizes.high[0], 5.95, 1e-6);
        assert_close(found.sizes.spreads[1] as f32, (35.0f64 / 12.0).sqrt(), 1e-6);
        assert_close(found.transformed.peaks[1], (1.2f64.asinh() + 1.6f64.asinh()) / 2.0, 1e-6);
    }
}
