//! Label transfer: a weighted vote among each cell's nearest reference cells.

use crate::compute::random;
use crate::graph::neighbours::{Index, Partition, USUAL_RECALL};
use crate::{Matrix, Progress, Result, RowMajor};
use serde::Serialize;

#[derive(Serialize)]
pub struct Votes {
    pub label: Vec<usize>,
    /// The winner's share of the weight.
    pub confidence: Vec<f32>,
}

/// `labels` has a small number for each row of `reference`, which has at least `k` rows.
pub fn vote(
    reference: &Matrix,
    labels: &[usize],
    queries: &Matrix,
    k: usize,
    progress: &Progress,
) -> Result<Votes> {
    let partition = Partition::new(reference, k, USUAL_RECALL, &mut random::seeded(0), progress)?;
    let neighbours = Index::new(reference, &partition, k).search(queries, progress)?;
    let mut tally = vec![0.0; labels.iter().max().map_or(0, |last| last + 1)];
    let elect = |(query, distances): (usize, &[f32])| {
        let voters = || neighbours.of(query).iter().map(|&cell| labels[cell as usize]);
        // The furthest voter sets the scale, so that sparse and dense regions vote alike.
        let scale = distances[k - 1].max(f32::MIN_POSITIVE);
        let weights = distances.iter().map(|distance| (-distance / scale).exp());
        voters().for_each(|label| tally[label] = 0.0);
        voters().zip(weights.clone()).for_each(|(label, weight)| tally[label] += weight);
        let winner =
            voters().reduce(|best, next| if tally[next] > tally[best] { next } else { best });
        let winner = winner.expect("k is at least 1");
        (winner, tally[winner] / weights.sum::<f32>())
    };
    let (label, confidence) =
        neighbours.squared_distances.row_slices().enumerate().map(elect).unzip();
    Ok(Votes { label, confidence })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compute::matrix;
    use crate::testing::assert_close;

    #[test]
    fn near_voters_weigh_more() {
        let (reference, query) =
            (matrix::from_values(4, 1, vec![1.0, -2.0, 2.0, 9.0]), Matrix::zeros((1, 1)));
        let votes = |k| vote(&reference, &[0, 1, 1, 2], &query, k, &Progress::default()).unwrap();
        let (near, far) = ((-0.25f32).exp(), (-1f32).exp());
        assert_eq!((votes(1).label[0], votes(1).confidence[0]), (0, 1.0));
        assert_eq!(votes(3).label, [0]);
        assert_close(votes(3).confidence[0], near / (near + 2.0 * far), 1e-6);
        assert_eq!(votes(4).label, [1]);
    }
}
