//! Made-up cells whose types and effects are known, for the stages' tests.

use super::States;
use super::expression::{Expression, Row};
use super::groups::{Groups, neighbour_graph::NeighbourGraph};
use crate::cell_model::preprocess::Scale;
use crate::compute::random;
use crate::{Matrix, Progress};
use rand_distr::{Distribution, Poisson};

pub const GENES: usize = 300;
pub const MARKERS: usize = 12;
/// Type t has this many marker genes, from gene t · `MARKER_GENES` on.
pub const MARKER_GENES: usize = 20;

/// The types of `count` cells, cycling through the first `type_count` types.
pub fn types(count: usize, type_count: usize) -> Vec<usize> {
    (0..count).map(|cell| cell % type_count).collect()
}

/// The mean count of a gene in a cell of this type. There are up to six types.
pub fn mean_count(cell_type: usize, gene: usize) -> f32 {
    match gene / MARKER_GENES {
        marked if marked == cell_type => 20.0,
        0..6 => 0.1,
        _ => 1.0 + (gene % 7) as f32 * 2.0,
    }
}

/// Poisson counts about `mean(cell, gene)`.
pub fn genes(count: usize, seed: u64, mean: impl Fn(usize, usize) -> f32) -> Expression {
    let rng = &mut random::seeded(seed);
    let counts = Matrix::from_shape_fn((count, GENES), |(cell, gene)| {
        Poisson::new(mean(cell, gene)).map_or(0.0, |poisson| poisson.sample(rng))
    });
    let rate_per_count = Vec::from_iter(counts.rows().into_iter().map(|row| 1e4 / row.sum()));
    let rates = Matrix::from_shape_fn(counts.dim(), |at| counts[at] * rate_per_count[at.0]);
    // The model's features stand in for components: the mean level of each block of genes.
    let features = Matrix::from_shape_fn((count, GENES / MARKER_GENES), |(cell, block)| {
        let genes = block * MARKER_GENES..(block + 1) * MARKER_GENES;
        genes.map(|gene| rates[[cell, gene]].ln_1p()).sum::<f32>() / MARKER_GENES as f32
    });
    cells(Scale::Counts, &rates, rate_per_count, features)
}

/// Type t is 4 in markers 2t and 2t + 1, and 0 in the rest, with noise. The instrument then reads
/// `measure(marker, value)`.
pub fn panel(types: &[usize], seed: u64, measure: impl Fn(usize, f32) -> f32) -> Expression {
    let rng = &mut random::seeded(seed);
    let values = Matrix::from_shape_fn((types.len(), MARKERS), |(cell, marker)| {
        measure(marker, 4.0 * f32::from(marker / 2 == types[cell]) + 0.4 * random::normal(rng))
    });
    cells(Scale::Markers, &values, vec![0.0; types.len()], values.clone())
}

fn cells(scale: Scale, values: &Matrix, rate_per_count: Vec<f32>, features: Matrix) -> Expression {
    let row = |row: ndarray::ArrayView1<f32>| -> Row {
        (0..).zip(row.to_vec()).filter(|entry| entry.1 != 0.0 || !scale.has_rates()).collect()
    };
    Expression {
        keys: (0..values.nrows()).map(|cell| cell as f64).collect(),
        rows: values.rows().into_iter().map(row).collect(),
        blank: row(ndarray::Array1::zeros(values.ncols()).view()),
        present: vec![true; values.ncols()],
        scale,
        rate_per_count,
        features,
    }
}

/// The states of cells that are labelled by their `types`.
pub fn states(cells: &Expression, types: &[usize]) -> States {
    let labels = Vec::from_iter(types.iter().map(|cell_type| cell_type + 1));
    States::fit(cells, &labels, None, &mut random::seeded(1), &Progress::default()).unwrap()
}

/// The states of a reference of four types, measured by genes.
pub fn gene_states() -> States {
    states(&genes(600, 1, |cell, gene| mean_count(cell % 4, gene)), &types(600, 4))
}

/// The states of a reference of four types, measured by markers.
pub fn panel_states() -> States {
    states(&panel(&types(2000, 4), 1, |_, x| x), &types(2000, 4))
}

pub fn groups(states: &States, cells: &Expression) -> Groups {
    let progress = &Progress::default();
    let neighbour_graph = NeighbourGraph::new(cells, &mut random::seeded(1), progress).unwrap();
    Groups::new(&neighbour_graph, states, progress).unwrap()
}

/// A lab's factor for each gene, from a half to 2.
pub fn lab_factor(gene: usize) -> f32 {
    2f32.powf((gene * 37 % 11) as f32 / 5.0 - 1.0)
}
