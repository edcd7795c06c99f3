//! Label transfer: a weighted vote among each cell's nearest reference cells.

use crate::compute::random;
use crate::compute::statistics::members_of;
use crate::graph::neighbours::{Index, Partition, USUAL_RECALL};
use crate::{Matrix, Progress, Result, RowMajor};
use serde::Serialize;

#[derive(Serialize)]
pub struct Votes {
    pub label: Vec<usize>,
    /// The winner's share of the vote.
    pub confidence: Vec<f32>,
}

/// Labels each row of `queries` from its `k` nearest rows of `reference`, which has at least `k`
/// rows. `labels` has a label index, from 0, for each row of `reference`.
pub fn vote(
    reference: &Matrix,
    labels: &[usize],
    queries: &Matrix,
    k: usize,
    progress: &Progress,
) -> Result<Votes> {
    let partition = Partition::new(reference, k, USUAL_RECALL, &mut random::seeded(0), progress)?;
    let neighbours = Index::new(reference, &partition, k).search(queries, progress)?;
    let sizes = Vec::from_iter(members_of(labels, 0).iter().map(Vec::len));
    let mut tally = vec![0.0; sizes.len()];
    let elect = |(query, distances): (usize, &[f32])| {
        let voters = || neighbours.of(query).iter().map(|&cell| labels[cell as usize]);
        // The furthest voter sets the scale, so that sparse and dense regions vote alike.
        let scale = distances[k - 1].max(f32::MIN_POSITIVE);
        let weights = Vec::from_iter(distances.iter().map(|distance| (-distance / scale).exp()));
        // A label's votes are divided by the most weight that it could win: for a label with n
        // cells, that of the min(n, k) nearest voters. A label with few cells could otherwise never
        // win.
        let running = |sum: &mut f32, weight: &f32| {
            *sum += weight;
            Some(*sum)
        };
        let cumulative = Vec::from_iter(weights.iter().scan(0.0, running));
        let shares = voters()
            .zip(&weights)
            .map(|(label, weight)| weight / cumulative[sizes[label].min(k) - 1]);
        voters().for_each(|label| tally[label] = 0.0);
        voters().zip(shares.clone()).for_each(|(label, share)| tally[label] += share);
        let winner =
            voters().reduce(|best, next| if tally[next] > tally[best] { next } else { best });
        let winner = winner.expect("k is at least 1");
        (winner, tally[winner] / shares.sum::<f32>())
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

    fn votes(points: &[f32], labels: &[usize], k: usize) -> Votes {
        let reference = matrix::from_values(points.len(), 1, points.to_vec());
        vote(&reference, labels, &Matrix::zeros((1, 1)), k, &Progress::default()).unwrap()
    }

    #[test]
    fn near_voters_weigh_more() {
        let (points, labels) =
            ([1.0, -2.0, 2.0, 9.0, 20.0, 30.0, 40.0, 50.0], [0, 1, 1, 1, 0, 0, 0, 1]);
        let votes = |k| votes(&points, &labels, k);
        let (near, far) = ((-0.25f32).exp(), (-1f32).exp());
        assert_eq!((votes(1).label[0], votes(1).confidence[0]), (0, 1.0));
        assert_eq!(votes(3).label, [0]);
        assert_close(votes(3).confidence[0], near / (near + 2.0 * far), 1e-6);
        assert_eq!(votes(4).label, [1]);
    }

    #[test]
    fn a_label_with_few_cells_wins_only_when_they_are_nearest() {
        let points = [1.0, 1.1, 1.2, 1.3, 1.4, 1.5, 1.6, 1.7, 1.8];
        assert_eq!(votes(&points, &[1, 1, 0, 0, 0, 0, 0, 0, 0], 7).label, [1]);
        assert_eq!(votes(&points, &[0, 0, 0, 0, 0, 1, 1, 0, 0], 7).label, [0]);
    }
}
