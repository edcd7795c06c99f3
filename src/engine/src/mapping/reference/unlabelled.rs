//! Finds clusters of the reference that have no labelled cell. Unlabelled cells that lie among
//! labelled ones are of the same types. But a wholly unlabelled cluster is a class of its own, and
//! similar cells in a sample must not be given the nearest label.

use crate::compute::backend::Cpu;
use crate::compute::random::Rng;
use crate::graph::neighbours::Neighbours;
use crate::mapping::FEWEST_CELLS;
use crate::{Matrix, Progress, Result};

/// The probability of finding any unlabelled cluster if the labelled cells were chosen at random.
const FALSE_ALARM: f64 = 0.01;
/// If labels are so sparse that the test would need more neighbours than this, it is skipped.
const MAX_NEIGHBOURS: usize = 200;
/// The share of true neighbours that the search must find.
const RECALL: f32 = 0.9;

/// Returns `labels` with the cells of all unlabelled clusters given one new number, one above the
/// highest. `labels` has a number per cell, from 1, or 0 for none.
pub fn number_clusters(
    features: &Matrix,
    labels: &[usize],
    rng: &mut Rng,
    progress: &Progress,
) -> Result<Vec<usize>> {
    let mut numbered = labels.to_vec();
    let unlabelled = Vec::from_iter((0..labels.len()).filter(|&cell| labels[cell] == 0));
    let share = unlabelled.len() as f64 / labels.len() as f64;
    // With this many neighbours, the chance that any unlabelled cell has only unlabelled neighbours
    // is at most `FALSE_ALARM`, if labels are missing at random.
    let enough = (FALSE_ALARM / unlabelled.len() as f64).log(share).ceil() as usize;
    let k = enough.max(FEWEST_CELLS - 1);
    if k >= unlabelled.len() || k > MAX_NEIGHBOURS {
        return Ok(numbered);
    }
    let free = labels.iter().max().map_or(1, |highest| highest + 1);
    let neighbours = Neighbours::among(&Cpu, features, k, RECALL, rng, progress)?;
    let around =
        |cell: usize| neighbours.of(cell).iter().map(|&other| other as usize).chain([cell]);
    let inner =
        Vec::from_iter((0..labels.len()).map(|cell| around(cell).all(|at| labels[at] == 0)));
    for cell in unlabelled {
        // Labels are not missing at random: shallow cells often lack them, which leaves small gaps.
        // So most of a cell's neighbours must also have only unlabelled neighbours.
        if inner[cell] && 2 * around(cell).filter(|&at| inner[at]).count() > k + 1 {
            around(cell).for_each(|member| numbered[member] = free);
        }
    }
    Ok(numbered)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::{matrix, random};

    #[test]
    fn only_a_cluster_without_any_label_gets_a_number() {
        let rng = &mut random::seeded(1);
        let mut points = matrix::normal(900, 3, rng);
        (0..900).for_each(|cell| points[[cell, 0]] += 20.0 * (cell / 300) as f32);
        for every in [1, 2, 5] {
            let label = |cell: usize| if cell % every == 0 { [1, 2, 0][cell / 300] } else { 0 };
            let labels = Vec::from_iter((0..900).map(label));
            let numbered = number_clusters(&points, &labels, rng, &Progress::default()).unwrap();
            assert_eq!(numbered[..600], labels[..600]);
            assert_eq!(numbered[600..], [3; 300]);
        }
    }

    #[test]
    fn a_small_gap_in_the_labels_is_no_cluster() {
        let line = Matrix::from_shape_fn((100, 1), |(cell, _)| cell as f32);
        let found = |gap: usize| {
            let labels =
                Vec::from_iter((0..100).map(|at| usize::from(!(40..40 + gap).contains(&at))));
            let numbered =
                number_clusters(&line, &labels, &mut random::seeded(1), &Progress::default());
            numbered.unwrap().iter().filter(|&&label| label == 2).count()
        };
        assert_eq!([found(0), found(6), found(12)], [0, 0, 12]);
    }
}
