//! The reference's *states*: the mean profiles of small k-means clusters of its cells. A model
//! keeps them in place of the cells.

use crate::cell_model::preprocess::{Scale, Slots};
use crate::compute::backend::LIBRARY_SIZE;
use crate::compute::matrix;
use crate::compute::random::Rng;
use crate::compute::simd;
use crate::compute::statistics::means_of;
use crate::compute::statistics::members_of;
use crate::graph::neighbours::{assign, kmeans};
use crate::mapping::FEWEST_CELLS;
use crate::mapping::expression::{Columns, Expression};
use crate::mapping::profiles::{Weights, alike, blend, highest};
use crate::{Matrix, Progress, Result, RowMajor};
use ndarray::{Axis, aview1};
use serde::{Deserialize, Serialize};

/// (about the most states in all, the fewest cells per state on average). Markers are less noisy
/// than counts, and form a continuum that takes more states to cover.
const GENE_STATES: (usize, usize) = (200, 30);
const MARKER_STATES: (usize, usize) = (800, 15);
/// Profiles keep this many genes, the ones with the highest peak rates. The rest count as zero.
const MAX_GENES: usize = 8000;
/// A labelled type with fewer cells than this is minor: see [`States::leaders`].
const MINOR_TYPE: usize = 2 * GENE_STATES.1;
/// With more model features than this, the types' covariances are too large to be worth keeping.
const MAX_COVARIANCE_FEATURES: usize = 32;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct States {
    pub scale: Scale,
    /// The number of the reference's features.
    pub width: usize,
    /// The reference's features that the profiles cover, ascending.
    pub features: Vec<usize>,
    /// [states, features]: the level of each state's mean.
    pub profiles: Quantised,
    /// [states, the model's features]: each state's mean.
    pub positions: Matrix,
    /// Each state's number of cells.
    pub sizes: Vec<usize>,
    /// For each state, the rate that a single count amounts to in its profile: its cells' mean rate
    /// per count, divided by their number. It is 0 for markers.
    pub grain: Vec<f32>,
    /// Each state's *type*: a label, or a part of one that stands apart from the rest of it.
    pub types: Vec<usize>,
    /// Each type's label, from 1, or 0 for none.
    pub type_labels: Vec<usize>,
    /// For genes, the types that the reference's main batch lacks, if there are any.
    pub confounded_types: Option<Vec<usize>>,
    /// [types, the model's features squared]: each type's covariance matrix, flattened. It is
    /// `None` if there are over `MAX_COVARIANCE_FEATURES`.
    pub covariances: Option<Matrix>,
    /// For markers, each marker's *unit*: about its standard deviation within a state.
    pub units: Vec<f32>,
    /// For markers, [states, features]: each state's standard deviations, as multiples of `units`.
    scatter: Option<Quantised>,
    /// The reference's median library size, or 0 for markers.
    pub depth: f32,
}

/// A matrix [states, features], quantised to a byte per value: value = low + step · code, with a
/// `low` and a `step` for each feature.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Quantised {
    low: Vec<f32>,
    step: Vec<f32>,
    #[serde(with = "serde_bytes")]
    codes: Vec<u8>,
}

impl Quantised {
    /// A step is never below `finest`, since codes that only record noise do not compress.
    fn new(levels: &Matrix, finest: f32) -> Self {
        let low = levels.fold_axis(Axis(0), f32::MAX, |low, &x| low.min(x));
        let high = levels.fold_axis(Axis(0), f32::MIN, |high, &x| high.max(x));
        let step = ((high - &low) / 255.0).mapv(|step| step.max(finest));
        let codes = ((levels - &low) / &step).iter().map(|code| code.round() as u8).collect();
        Self { low: low.to_vec(), step: step.to_vec(), codes }
    }

    /// Unpacks these columns. A `None` gives a column of zeros.
    fn columns(&self, columns: &[Option<usize>]) -> Matrix {
        let Self { low, step, codes } = self;
        Matrix::from_shape_fn((codes.len() / low.len(), columns.len()), |(row, at)| {
            columns[at]
                .map_or(0.0, |at| low[at] + step[at] * f32::from(codes[row * low.len() + at]))
        })
    }
}

impl States {
    /// `labels` has a number per cell, from 1, or 0 for none. No state spans two labels.
    /// `in_main_batch` marks the cells of the batch that the others were aligned to.
    pub fn fit(
        cells: &Expression,
        labels: &[usize],
        in_main_batch: Option<&[bool]>,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Self> {
        let (scale, width) = (cells.scale, cells.present.len());
        let (state_labels, members) = group_cells(cells, labels, rng, progress)?;
        let means = cells.means(&members, progress)?;
        let mut features = Vec::from_iter((0..width).filter(|&feature| cells.present[feature]));
        if scale.has_rates() {
            let mut peaks = vec![0f32; width];
            means
                .iter()
                .flatten()
                .for_each(|&(at, rate)| peaks[at as usize] = peaks[at as usize].max(rate));
            features = highest(&peaks, MAX_GENES);
        }
        let columns = Columns::new(&features, width);
        let levels = columns.dense(&means, |x| scale.level(x), progress)?;
        let scatter = (!scale.has_rates()).then(|| scatter(cells, &members, &levels));
        let (units, scatter) = scatter
            .map_or((vec![], None), |(units, sds)| (units, Some(Quantised::new(&sds, 0.02))));
        let per_count = |members: &Vec<usize>| {
            members.iter().map(|&cell| cells.rate_per_count[cell]).sum::<f32>()
                / members.len().pow(2) as f32
        };

        let mut states = Self {
            profiles: Quantised::new(&levels, if scale.has_rates() { 0.02 } else { 1e-6 }),
            positions: means_of(&cells.features, &members),
            sizes: members.iter().map(Vec::len).collect(),
            grain: members.iter().map(per_count).collect(),
            types: vec![0; members.len()],
            type_labels: vec![],
            confounded_types: None,
            covariances: None,
            depth: cells.median_depth(),
            scale,
            width,
            features,
            units,
            scatter,
        };
        let levels = states.in_units(levels, &states.features);
        for (label, of_label) in members_of(&state_labels, 1).iter().enumerate() {
            // A given label is evidence of one type, so it takes a larger difference to split it.
            let apart = states.apart() * if label > 0 { 1.5 } else { 1.0 };
            for similar in alike(&levels.select_rows(of_label), apart, progress)? {
                similar
                    .iter()
                    .for_each(|&at| states.types[of_label[at]] = states.type_labels.len());
                states.type_labels.push(label);
            }
        }
        let cells_of = |group: &Vec<usize>| {
            Vec::from_iter(group.iter().flat_map(|&at| members[at].iter().copied()))
        };
        let by_type = Vec::from_iter(states.by_type().iter().map(cells_of));
        if let Some(in_main_batch) = in_main_batch.filter(|_| scale.has_rates()) {
            let is_confounded = |&type_id: &usize| {
                let in_main = by_type[type_id].iter().filter(|&&cell| in_main_batch[cell]).count();
                in_main < FEWEST_CELLS.min(by_type[type_id].len())
            };
            let found = Vec::from_iter((0..by_type.len()).filter(is_confounded));
            states.confounded_types = Some(found).filter(|found| !found.is_empty());
        }
        if cells.features.ncols() <= MAX_COVARIANCE_FEATURES {
            let each =
                by_type.iter().flat_map(|group| covariance(cells.features.select_rows(group)));
            states.covariances = Some(matrix::from_values(
                by_type.len(),
                cells.features.ncols().pow(2),
                each.collect(),
            ));
        }
        Ok(states)
    }

    pub fn count(&self) -> usize {
        self.sizes.len()
    }

    /// Each type's states.
    pub fn by_type(&self) -> Vec<Vec<usize>> {
        members_of(&self.types, self.type_labels.len())
    }

    /// Each type's number of cells.
    pub fn type_sizes(&self) -> Vec<usize> {
        self.by_type().iter().map(|ids| ids.iter().map(|&state| self.sizes[state]).sum()).collect()
    }

    /// For each type, its *leader*: the type that represents it in a sample. A type leads itself,
    /// unless it is a minor part of a label. Such a part has too few cells to show a lab's effect,
    /// so the label's largest type leads it.
    pub fn leaders(&self) -> Vec<usize> {
        let (sizes, labels) = (self.type_sizes(), &self.type_labels);
        let leader = |type_id: usize| {
            let is_minor = labels[type_id] > 0 && sizes[type_id] < MINOR_TYPE;
            let parts =
                (0..sizes.len()).filter(|&part| is_minor && labels[part] == labels[type_id]);
            parts.max_by_key(|&part| sizes[part]).unwrap_or(type_id)
        };
        (0..sizes.len()).map(leader).collect()
    }

    /// Each type's states, weighted by their sizes.
    fn type_weights(&self) -> Vec<Weights> {
        let weigh = |(ids, total): (Vec<usize>, usize)| {
            ids.into_iter().map(|state| (state, self.sizes[state] as f32 / total as f32)).collect()
        };
        self.by_type().into_iter().zip(self.type_sizes()).map(weigh).collect()
    }

    /// [types, columns]: the mean over each type's cells, from rows[states, columns].
    pub fn type_means(&self, rows: &Matrix) -> Matrix {
        blend(rows, &self.type_weights())
    }

    /// For each type, the rate that a single count amounts to in its mean profile.
    pub fn type_rate_per_count(&self) -> Vec<f32> {
        let per_count =
            |weights: &Weights| weights.iter().map(|&(state, w)| w * w * self.grain[state]).sum();
        self.type_weights().iter().map(per_count).collect()
    }

    /// The state with this label, from 1, that is nearest to the `given` state. Returns `given` if
    /// no state has the label.
    pub fn nearest_with(&self, label: Option<usize>, given: usize) -> usize {
        let has_label = |&state: &usize| Some(self.type_labels[self.types[state]]) == label;
        let position = |state| self.positions.row_slice(state);
        let distance =
            |&state: &usize| simd::squared_distance(position(state), position(given)).to_bits();
        let nearest = || (0..self.count()).filter(has_label).min_by_key(distance);
        Some(given).filter(has_label).or_else(nearest).unwrap_or(given)
    }

    /// The share of the reference's counts that falls on the `known` features, averaged over the
    /// states. It is 1 for markers.
    pub fn coverage(&self, known: &Slots) -> f32 {
        let mut is_absent = vec![self.scale.has_rates(); self.width];
        known.iter().flatten().for_each(|&feature| is_absent[feature as usize] = false);
        let absent = Vec::from_iter(self.features.iter().copied().filter(|&gene| is_absent[gene]));
        let lost = self.levels(&absent).mapv_into(f32::exp_m1).sum() / self.count() as f32;
        (1.0 - lost / LIBRARY_SIZE as f32).max(1e-3)
    }

    /// [states, features]: the states' levels. A feature that the profiles do not cover is 0.
    pub fn levels(&self, features: &[usize]) -> Matrix {
        self.profiles.columns(&self.columns_of(features))
    }

    /// [states, markers]: each state's standard deviations, as multiples of the markers' units.
    pub fn scatter(&self, markers: &[usize]) -> Matrix {
        self.scatter.as_ref().expect("the states are of markers").columns(&self.columns_of(markers))
    }

    fn columns_of(&self, features: &[usize]) -> Vec<Option<usize>> {
        features.iter().map(|feature| self.features.binary_search(feature).ok()).collect()
    }

    /// Divides markers' levels by their units. Genes' levels are returned unchanged.
    pub fn in_units(&self, levels: Matrix, features: &[usize]) -> Matrix {
        if self.scale.has_rates() {
            levels
        } else {
            levels / ndarray::aview1(&self.units_of(features))
        }
    }

    pub fn units_of(&self, markers: &[usize]) -> Vec<f32> {
        Vec::from_iter(
            markers.iter().filter_map(|at| Some(self.units[self.features.binary_search(at).ok()?])),
        )
    }

    /// The difference in level, over the four most different features, at which two profiles are of
    /// different types: sevenfold for genes, and three units for markers.
    pub fn apart(&self) -> f32 {
        if self.scale.has_rates() { 2.0 } else { 3.0 }
    }
}

fn covariance(points: Matrix) -> Vec<f32> {
    let centred = &points - &aview1(&points.centre_and_spread().0);
    let mut covariance = vec![0.0; points.ncols().pow(2)];
    simd::product(centred.t(), (&centred / points.nrows() as f32).view(), &mut covariance);
    covariance
}

/// Returns each state's label and cells. States are allotted to labels in proportion to the square
/// roots of the labels' sizes.
fn group_cells(
    cells: &Expression,
    labels: &[usize],
    rng: &mut Rng,
    progress: &Progress,
) -> Result<(Vec<usize>, Vec<Vec<usize>>)> {
    let by_label = members_of(labels, 1);
    let (budget, cells_each) = if cells.scale.has_rates() { GENE_STATES } else { MARKER_STATES };
    let roots: f32 = by_label.iter().map(|members| (members.len() as f32).sqrt()).sum();
    let mut groups = vec![];
    for (label, members) in by_label.iter().enumerate() {
        // Unlabelled cells among labelled ones are dropped if they are too few for a state. A label
        // is kept however small it is.
        if members.len() >= FEWEST_CELLS
            || (!members.is_empty() && (label > 0 || members.len() == labels.len()))
        {
            let share = budget as f32 * (members.len() as f32).sqrt() / roots;
            let count = (members.len() / cells_each).min(share as usize);
            groups.extend(
                small_groups(&cells.features, members, count, rng, progress)?
                    .into_iter()
                    .map(|group| (label, group)),
            );
        }
    }
    Ok(groups.into_iter().unzip())
}

/// Splits `cells` into at most `count` groups by k-means. Every group has at least `FEWEST_CELLS`,
/// unless there is only one.
pub fn small_groups(
    features: &Matrix,
    cells: &[usize],
    count: usize,
    rng: &mut Rng,
    progress: &Progress,
) -> Result<Vec<Vec<usize>>> {
    let points = features.select_rows(cells);
    let mut centres = kmeans(&points, count.max(1), rng, progress)?;
    loop {
        let groups = members_of(&assign(&points, &centres, progress)?, centres.nrows());
        let large =
            Vec::from_iter((0..groups.len()).filter(|&at| groups[at].len() >= FEWEST_CELLS));
        if large.len() == groups.len() || groups.len() == 1 {
            return Ok(groups
                .iter()
                .map(|group| group.iter().map(|&at| cells[at]).collect())
                .collect());
        }
        centres = centres.select_rows(if large.is_empty() { &[0] } else { &large });
    }
}

/// Returns the markers' units, and each state's standard deviations in those units. A marker's
/// variance is shrunk halfway to the mean over markers, and a state's halfway to its marker's.
/// Otherwise tiny differences would look large in a marker that is zero in most cells.
fn scatter(cells: &Expression, members: &[Vec<usize>], levels: &Matrix) -> (Vec<f32>, Matrix) {
    let mut squares = Matrix::zeros(levels.dim());
    for (state, group) in members.iter().enumerate() {
        for &cell in group {
            let offsets = cells.rows[cell]
                .iter()
                .zip(levels.row(state))
                .map(|(entry, level)| entry.1 - level);
            squares.row_mut(state).iter_mut().zip(offsets).for_each(|(sum, x)| *sum += x * x);
        }
    }
    let freedom =
        Matrix::from_shape_fn((members.len(), 1), |(state, _)| (members[state].len() - 1) as f32);
    let pooled = squares.sum_axis(Axis(0)) / freedom.sum().max(1.0);
    let variances = ((&pooled + pooled.sum() / pooled.len() as f32) / 2.0).mapv(|x| x.max(1e-6));
    // Each state's variances are first shrunk towards the markers', as if by ten more cells.
    let relative = (squares / &variances + 10.0) / (freedom + 10.0);
    (variances.sqrt().to_vec(), ((relative + 1.0) / 2.0).sqrt())
}
