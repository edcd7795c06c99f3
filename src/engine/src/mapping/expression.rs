//! Reads cells over all the reference's features, on the scale on which samples are compared: rates
//! for genes, and standardised values for markers.

use super::States;
use super::profiles::{Weights, evenly};
use crate::cell_model::preprocess::{Cells, Preprocessor, Scale, Slots};
use crate::compute::backend::LIBRARY_SIZE;
use crate::compute::parallel;
use crate::compute::statistics::quantile;
use crate::compute::{matrix, simd};
use crate::{Matrix, Progress, Result, RowMajor};

/// The most markers that are compared. If there are more, the markers with the largest loadings on
/// the principal components are chosen.
const MAX_MARKERS: usize = 1000;
/// The number of cells read at a time, small enough for their values to stay in cache.
const READ_ROWS: usize = 16;

/// One cell's (feature, value) pairs, by ascending index among the reference's features. For genes,
/// zeros are left out.
pub type Row = Vec<(u32, f32)>;

/// A set of cells, each with its expression and its values of the model's features.
pub struct Expression {
    pub scale: Scale,
    /// Each cell's hash, from [`keys`](super::keys::keys).
    pub keys: Vec<f64>,
    pub rows: Vec<Row>,
    /// The row of a cell with no signal at all.
    pub blank: Row,
    /// For each cell, the rate that a single count amounts to: 10,000 over the library size. It is
    /// 0 for markers.
    pub rate_per_count: Vec<f32>,
    /// For each of the reference's features, whether it was measured and is compared.
    pub present: Vec<bool>,
    /// [cells, the model's features]
    pub features: Matrix,
}

/// Input cells, and what is needed to read them as an [`Expression`].
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub preprocessor: &'a Preprocessor,
    pub scale: Scale,
    /// The number of the reference's features.
    pub width: usize,
    pub cells: &'a Cells<'a>,
    /// For each of the input's features, its index among the reference's, if it has one.
    pub known: &'a Slots,
    /// The share of the reference's counts that falls on the genes that the cells have.
    coverage: f64,
}

impl<'a> Source<'a> {
    pub fn of_reference(
        preprocessor: &'a Preprocessor,
        scale: Scale,
        cells: &'a Cells<'a>,
        known: &'a Slots,
    ) -> Self {
        Self { preprocessor, scale, width: cells.features, cells, known, coverage: 1.0 }
    }

    pub fn of_sample(
        preprocessor: &'a Preprocessor,
        states: &States,
        cells: &'a Cells<'a>,
        known: &'a Slots,
    ) -> Self {
        let coverage = f64::from(states.coverage(known));
        Self { preprocessor, scale: states.scale, width: states.width, cells, known, coverage }
    }

    /// Reads the cells with these indices. `keys` has a key for every cell of the source.
    pub fn read(&self, cells: &[usize], keys: &[f64], progress: &Progress) -> Result<Expression> {
        let Self { preprocessor, scale, .. } = *self;
        let reader = preprocessor.reader(self.cells, self.known);
        let mut present = vec![false; self.width];
        let markers = if scale.has_rates() { vec![] } else { compared_markers(preprocessor) };
        if scale.has_rates() {
            self.known.iter().flatten().for_each(|&feature| present[feature as usize] = true);
        }
        let markers = Vec::from_iter(markers.into_iter().filter(|&slot| reader.present[slot]));
        markers.iter().for_each(|&slot| present[preprocessor.selected[slot]] = true);

        let scratch = || vec![vec![]; READ_ROWS];
        let blocks = parallel::try_map_with(cells.chunks(READ_ROWS), scratch, |amounts, block| {
            progress.check()?;
            if scale.has_rates() {
                return Ok(self.rates(block, amounts));
            }
            let mut values = Matrix::zeros((block.len(), reader.width()));
            preprocessor.standardise(&reader, block, values.values_mut());
            let entry = |row: &[f32], slot: usize| (preprocessor.selected[slot] as u32, row[slot]);
            let row = |row| (markers.iter().map(|&slot| entry(row, slot)).collect(), 0.0);
            Ok(values.row_slices().map(row).collect())
        });
        let (rows, rate_per_count) = blocks?.into_iter().flatten().unzip();
        let features = preprocessor.apply_to(&reader, cells, progress)?;
        let keys = cells.iter().map(|&cell| keys[cell]).collect();
        let zero =
            |&slot: &usize| (preprocessor.selected[slot] as u32, preprocessor.standard(slot, 0.0));
        let blank = markers.iter().map(zero).collect();
        Ok(Expression { scale, keys, rows, blank, rate_per_count, present, features })
    }

    /// Returns each cell's rates and its rate per count. `amounts` is scratch space, with a list
    /// for each cell.
    fn rates(&self, cells: &[usize], amounts: &mut [Vec<(u32, f64)>]) -> Vec<(Row, f32)> {
        self.cells.visit(
            cells,
            self.known,
            #[inline(always)]
            |row, feature, x| {
                let amount = self.scale.amount(x);
                if amount > 0.0 {
                    amounts[row].push((feature as u32, amount));
                }
            },
        );
        let normalise = |row: &mut Vec<(u32, f64)>| {
            row.sort_unstable_by_key(|entry| entry.0);
            let add = |(total, least), &(_, x): &(u32, f64)| {
                (total + x, if x < least { x } else { least })
            };
            let (total, least) = row.iter().fold((0.0, f64::MAX), add);
            let one_count = self.scale.one_count(least, total);
            let per_amount = LIBRARY_SIZE * self.coverage / total;
            let per_count = if row.is_empty() { LIBRARY_SIZE } else { one_count * per_amount };
            (row.drain(..).map(|(at, x)| (at, (x * per_amount) as f32)).collect(), per_count as f32)
        };
        amounts[..cells.len()].iter_mut().map(normalise).collect()
    }
}

/// The markers to compare, as ascending indices among the preprocessor's selected features.
fn compared_markers(preprocessor: &Preprocessor) -> Vec<usize> {
    let weight = |slot| {
        let loadings = preprocessor.rotation.as_ref().map(|rotation| rotation.row_slice(slot));
        loadings.map_or(0.0, |loadings| simd::dot(loadings, loadings))
    };
    super::profiles::highest(
        &Vec::from_iter((0..preprocessor.selected.len()).map(weight)),
        MAX_MARKERS,
    )
}

impl Expression {
    pub fn count(&self) -> usize {
        self.rows.len()
    }

    /// Keeps the cells that are `wanted`.
    pub fn retain(&mut self, wanted: &[bool]) {
        let cells = Vec::from_iter((0..self.count()).filter(|&cell| wanted[cell]));
        self.keys = cells.iter().map(|&cell| self.keys[cell]).collect();
        self.rows = cells.iter().map(|&cell| std::mem::take(&mut self.rows[cell])).collect();
        self.rate_per_count = cells.iter().map(|&cell| self.rate_per_count[cell]).collect();
        self.features = self.features.select_rows(&cells);
    }

    /// Treats these markers as if they had not been measured.
    pub fn remove_markers(&mut self, markers: &[usize]) {
        if !markers.is_empty() {
            markers.iter().for_each(|&marker| self.present[marker] = false);
            let is_present = |entry: &(u32, f32)| self.present[entry.0 as usize];
            self.rows.iter_mut().for_each(|row| row.retain(is_present));
        }
    }

    pub fn append(&mut self, other: Self) {
        self.keys.extend(other.keys);
        self.rows.extend(other.rows);
        self.rate_per_count.extend(other.rate_per_count);
        self.features
            .append(ndarray::Axis(0), other.features.view())
            .expect("they are equally wide");
    }

    /// The reference's features that are compared, ascending.
    pub fn compared(&self) -> Vec<usize> {
        Vec::from_iter((0..self.present.len()).filter(|&feature| self.present[feature]))
    }

    /// The median library size, scaled up for the reference's genes that were not measured. It is 0
    /// for markers.
    pub fn median_depth(&self) -> f32 {
        let rate_per_count = quantile(self.rate_per_count.iter().copied(), 0.5);
        if rate_per_count > 0.0 { LIBRARY_SIZE as f32 / rate_per_count } else { 0.0 }
    }

    pub fn mean(&self, progress: &Progress) -> Result<Row> {
        Ok(self.means(&[Vec::from_iter(0..self.count())], progress)?.remove(0))
    }

    /// The mean row of each group of cells.
    pub fn means(&self, groups: &[Vec<usize>], progress: &Progress) -> Result<Vec<Row>> {
        self.blends(&Vec::from_iter(groups.iter().map(|cells| evenly(cells))), progress)
    }

    /// Σ weight · row for each group.
    pub fn blends(&self, groups: &[Weights], progress: &Progress) -> Result<Vec<Row>> {
        let blend = |sums: &mut Vec<f32>, members: &Weights| {
            for &(cell, weight) in members {
                self.rows[cell].iter().for_each(|&(at, x)| sums[at as usize] += weight * x);
            }
            let entries = (0..).zip(sums.iter_mut().map(std::mem::take));
            progress.check().map(|()| entries.filter(|entry| entry.1 != 0.0).collect())
        };
        parallel::try_map_with(groups, || vec![0.0; self.present.len()], blend)
    }
}

/// Maps a subset of the reference's features to the columns of a dense matrix.
pub struct Columns {
    /// Each feature's column, or `u32::MAX` if the feature is not in the subset.
    of_feature: Vec<u32>,
    count: usize,
}

impl Columns {
    pub fn new(features: &[usize], width: usize) -> Self {
        let mut of_feature = vec![u32::MAX; width];
        (0..).zip(features).for_each(|(column, &feature)| of_feature[feature] = column);
        Self { of_feature, count: features.len() }
    }

    /// Calls `action(column, value)` for the row's values in these columns.
    #[inline(always)]
    pub fn visit(&self, row: &Row, mut action: impl FnMut(usize, f32)) {
        // The wanted entries are gathered first, since a branch on each entry would often be
        // mispredicted.
        let mut gathered = [(0, 0.0); 128];
        for entries in row.chunks(gathered.len()) {
            let mut count = 0;
            for &(feature, value) in entries {
                let column = self.of_feature[feature as usize];
                gathered[count] = (column, value);
                count += usize::from(column != u32::MAX);
            }
            gathered[..count].iter().for_each(|&(column, value)| action(column as usize, value));
        }
    }

    /// Writes `convert(value)` to the columns in which the row has an entry, and leaves the rest of
    /// `out` unchanged.
    #[inline]
    pub fn scatter(&self, row: &Row, convert: impl Fn(f32) -> f32, out: &mut [f32]) {
        self.visit(row, |column, value| out[column] = convert(value));
    }

    /// [rows, columns]: the converted values, with 0 where a row has no entry.
    pub fn dense(
        &self,
        rows: &[Row],
        convert: impl Fn(f32) -> f32 + Sync,
        progress: &Progress,
    ) -> Result<Matrix> {
        matrix::from_blocks(
            (rows.len(), self.count),
            progress,
            || (),
            |(), block, out| {
                for (row, out) in rows[block].iter().zip(out.chunks_exact_mut(self.count)) {
                    self.scatter(row, &convert, out);
                }
            },
        )
    }
}
