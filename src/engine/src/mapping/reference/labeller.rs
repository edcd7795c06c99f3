//! The *labeller*: a classifier that is fitted with the model, so that no reference cell need be
//! kept. For genes it is a logistic regression on the labels' marker genes. A panel's few markers
//! define types in combination, as in gating, which takes a hidden layer.

use crate::compute::backend::{Cpu, Destination, ShardGradient};
use crate::compute::matrix;
use crate::compute::nn::{
    self, Activation, Decay, Network, Objective, Optimiser, Schedule, Step, Tape,
};
use crate::compute::parallel;
use crate::compute::random::{self, Draws, Rng};
use crate::compute::simd::{self, math};
use crate::compute::statistics::members_of;
use crate::mapping::expression::{Columns, Expression, Row};
use crate::mapping::profiles::{highest, ranked};
use crate::mapping::{FEWEST_CELLS, States, Tuning};
use crate::{Matrix, Progress, Result, RowMajor};
use ndarray::aview1;
use serde::{Deserialize, Serialize};

/// For each pair of labels, the number of genes that are chosen as highest in one against the
/// other.
const MARKERS_PER_PAIR: usize = 100;
const MAX_MARKERS: usize = 2000;
/// Each label is paired with at most this many others, the most similar ones.
const PAIRED_LABELS: usize = 20;
const MINIBATCH: usize = 256;

/// With at most this many genes, types differ only in combinations of them, as with markers, so the
/// labeller gets a hidden layer.
const PANEL_GENES: usize = 60;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Labeller {
    /// The reference's features that are the classifier's inputs.
    features: Vec<usize>,
    /// Each input's mean level. It is subtracted, and stands in for a feature that a sample lacks.
    centre: Vec<f32>,
    /// The widths of the hidden layers.
    hidden: Vec<usize>,
    /// The number of labels.
    pub labels: usize,
    parameters: Vec<f32>,
}

impl Labeller {
    /// `labels` has a number per cell, from 1, or 0 for none. At least one cell must have a label.
    pub fn fit(
        cells: &Expression,
        labels: &[usize],
        states: &States,
        tuning: &Tuning,
        rng: &mut Rng,
        progress: &Progress,
    ) -> Result<Self> {
        let members = members_of(labels, 1).split_off(1);
        let has_rates = cells.scale.has_rates();
        let mut labeller = Self {
            features: if has_rates {
                marker_genes(cells, &members, states, progress)?
            } else {
                states.features.clone()
            },
            centre: vec![],
            hidden: if has_rates && states.width > PANEL_GENES { vec![] } else { vec![64] },
            labels: members.len(),
            parameters: vec![],
        };
        let mut inputs = labeller.levels(cells, progress)?;
        labeller.centre = inputs.centre_and_spread().0;
        inputs -= &aview1(&labeller.centre);

        let network = labeller.network();
        let mut initial = vec![0.0; network.end()];
        if !labeller.hidden.is_empty() {
            network.initialise(&mut initial, 0.1, rng);
        }
        let labelled: usize = members.iter().map(Vec::len).sum();
        let mut objective = CrossEntropy {
            // An expression reference has fewer cells than a cytometry one, and often has labels of
            // a handful. So every label counts as larger by a twentieth of all labelled cells.
            cumulative_weights: cumulative_weights(
                &members,
                if has_rates { labelled as f32 / 20.0 } else { 0.0 },
                tuning.label_balance,
            ),
            decay: if has_rates { tuning.label_decay / labelled as f32 } else { 1e-4 },
            tape: network.training_tape(&Cpu, MINIBATCH),
            rng: random::fork(rng),
            jitter: states.units.iter().map(|unit| unit / 2.0).collect(),
            inputs: &inputs,
            members: &members,
            network,
        };
        let (steps, learning_rate) = if has_rates { (500, 1e-2) } else { (1500, 2e-2) };
        let schedule = Schedule {
            optimiser: Optimiser::Adam,
            steps,
            learning_rate,
            warmup: 0.05,
            decay: Decay::Linear,
            clip_norm: 100.0,
            variance_decay: 0.99,
        };
        labeller.parameters =
            nn::train(&Cpu, "labels", &mut objective, initial, &schedule, progress)?.parameters;
        Ok(labeller)
    }

    fn network(&self) -> Network {
        Network::dense(self.features.len(), &self.hidden, self.labels, Activation::Silu, 0)
    }

    fn levels(&self, cells: &Expression, progress: &Progress) -> Result<Matrix> {
        Columns::new(&self.features, cells.present.len()).dense(
            &cells.rows,
            |x| cells.scale.level(x),
            progress,
        )
    }

    /// [cells, labels]: probabilities. `rows` is used in place of `cells.rows`, and the sample's
    /// effect must have been removed from it. If `share` is below 1, cells are seen as they would
    /// be on average if downsampled to that share of their counts.
    pub fn apply(
        &self,
        cells: &Expression,
        rows: &[Row],
        share: f32,
        progress: &Progress,
    ) -> Result<Matrix> {
        let (network, columns) =
            (self.network(), Columns::new(&self.features, cells.present.len()));
        let empty = self
            .features
            .iter()
            .zip(&self.centre)
            .map(|(&at, &mean)| if cells.present[at] { 0.0 } else { mean });
        let (empty, tape) =
            (Vec::from_iter(empty), || network.inference_tape(&Cpu, matrix::BLOCK_ROWS));
        matrix::from_blocks((cells.count(), self.labels), progress, tape, |tape, block, out| {
            for (cell, input) in block.clone().zip(tape.input().chunks_exact_mut(empty.len())) {
                input.copy_from_slice(&empty);
                if share < 1.0 {
                    let log_dropout = (-share).ln_1p() / cells.rate_per_count[cell];
                    columns.scatter(&rows[cell], |rate| thinned_level(rate, log_dropout), input);
                } else {
                    columns.scatter(&rows[cell], |x| cells.scale.level(x), input);
                }
                simd::add_scaled(input, -1.0, &self.centre);
            }
            network.forward(&Cpu, &self.parameters, block.len(), tape);
            out.copy_from_slice(&tape.output()[..out.len()]);
            out.chunks_exact_mut(self.labels).for_each(|row| _ = math::softmax(row));
        })
    }
}

/// Approximates a rate's mean level after downsampling. All the gene's counts are lost with
/// probability exp(`log_dropout` · rate). Otherwise the rate is higher, so that its mean is
/// unchanged.
#[inline(always)]
fn thinned_level(rate: f32, log_dropout: f32) -> f32 {
    let detected = (1.0 - math::exp(log_dropout * rate)).max(1e-6);
    detected * math::ln(1.0 + rate / detected)
}

/// The genes that best separate pairs of labels, ascending. If there are over `MAX_MARKERS`, the
/// genes with the best rank in any pair's list are kept.
fn marker_genes(
    cells: &Expression,
    members: &[Vec<usize>],
    states: &States,
    progress: &Progress,
) -> Result<Vec<usize>> {
    let means = cells.means(members, progress)?;
    let levels =
        Columns::new(&states.features, states.width).dense(&means, f32::ln_1p, progress)?;
    let lists = parallel::try_map(0..members.len(), |label| {
        let lead = |other: usize| &levels.row(label) - &levels.row(other);
        let mut others = Vec::from_iter((0..members.len()).filter(|&other| other != label));
        // The nearest labels are the ones that need telling apart.
        others.sort_by_cached_key(|&other| lead(other).pow2().sum().to_bits());
        // A label of few cells gets fewer genes, since its differences are mostly noise.
        let count =
            MARKERS_PER_PAIR * members[label].len().min(4 * FEWEST_CELLS) / (4 * FEWEST_CELLS);
        let lists =
            others.iter().take(PAIRED_LABELS).map(|&other| ranked(&lead(other).to_vec(), count));
        progress.check().map(|()| Vec::from_iter(lists))
    });
    let mut merit = vec![0f32; states.features.len()];
    for list in lists?.into_iter().flatten() {
        (1..).zip(list).for_each(|(rank, gene)| merit[gene] = merit[gene].max(1.0 / rank as f32));
    }
    let count = merit.iter().filter(|&&merit| merit > 0.0).count().clamp(1, MAX_MARKERS);
    Ok(highest(&merit, count).into_iter().map(|gene| states.features[gene]).collect())
}

/// The cumulative weights with which labels are drawn in training. A label's weight is (size +
/// `extra`)^`power`, so that a rare label is not swamped. A label of under `FEWEST_CELLS` has its
/// weight reduced in proportion to its size.
fn cumulative_weights(members: &[Vec<usize>], extra: f32, power: f32) -> Vec<f32> {
    let mut total = 0.0;
    let add = |cells: &Vec<usize>| {
        total += (cells.len() as f32 + extra).powf(power) * cells.len().min(FEWEST_CELLS) as f32;
        total
    };
    members.iter().map(add).collect()
}

/// −log p(label) + ½ · decay · Σ weights²
struct CrossEntropy<'a> {
    inputs: &'a Matrix,
    members: &'a [Vec<usize>],
    cumulative_weights: Vec<f32>,
    decay: f32,
    /// For markers, the standard deviation of the noise that is added to each input in training. It
    /// stands in for drift that correction does not remove.
    jitter: Vec<f32>,
    network: Network,
    tape: Tape<Cpu>,
    rng: Rng,
}

impl Objective<Cpu> for CrossEntropy<'_> {
    fn shards(&self) -> usize {
        1
    }

    fn evaluate(
        &mut self,
        parameters: &Vec<f32>,
        step: Step,
        parts: &mut [ShardGradient<Vec<f32>>],
    ) {
        let (draws, count) = (Draws::new(&mut self.rng), self.members.len());
        let draw = |row| {
            let level = draws.uniform(row) * self.cumulative_weights[count - 1];
            let label = self.cumulative_weights.partition_point(|&total| total < level);
            (label, self.members[label][draws.below(row, self.members[label].len())])
        };
        let (labels, cells): (Vec<_>, Vec<_>) = (0..MINIBATCH).map(draw).unzip();
        self.inputs.gather(&cells, self.tape.input());
        let noise = Draws::new(&mut self.rng);
        for (at, (x, scale)) in
            self.tape.input().iter_mut().zip(self.jitter.iter().cycle()).enumerate()
        {
            *x += scale * noise.normal(at);
        }
        self.network.forward(&Cpu, parameters, MINIBATCH, &mut self.tape);

        let (mut loss, (logits, delta)) = (0.0, self.tape.output_and_delta());
        delta.copy_from_slice(logits);
        for (row, label) in delta.chunks_exact_mut(count).zip(labels) {
            loss += (-row[label] + math::softmax(row)) / MINIBATCH as f32;
            row[label] -= 1.0;
            simd::scale(row, 1.0 / MINIBATCH as f32);
        }
        let ShardGradient { gradient, losses } = &mut parts[0];
        self.network.backward(&Cpu, parameters, MINIBATCH, &mut self.tape, gradient, false);
        loss += super::add_weight_decay(&self.network, self.decay, parameters, gradient);
        let Destination(losses, at) = step.loss_entry(losses);
        losses[at] = loss;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{blobs, check_gradient, evaluate};

    #[test]
    fn the_gradient_matches_finite_differences() {
        let inputs = blobs(30, 4, 3, 1) / 4.0;
        let members = members_of(&Vec::from_iter((0..30).map(|cell| cell % 3)), 3);
        for hidden in [vec![], vec![5]] {
            let network = || Network::dense(4, &hidden, 3, Activation::Silu, 0);
            let parameters = matrix::normal(1, network().end(), &mut random::seeded(2));
            check_gradient(parameters.values(), 1e-2, |parameters| {
                let objective = CrossEntropy {
                    inputs: &inputs,
                    members: &members,
                    cumulative_weights: cumulative_weights(&members, 0.0, 0.5),
                    decay: 0.1,
                    jitter: vec![0.1; 4],
                    network: network(),
                    tape: network().training_tape(&Cpu, MINIBATCH),
                    rng: random::seeded(3),
                };
                evaluate(objective, parameters, 0.5)
            });
        }
    }
}
