//! Every number that was tuned against real samples. `bench/tuning.R` tries a step down and a step
//! up in each number, keeps what scores best, and reports each study with that study left out of
//! the choice.
//!
//! The constants in the other files are not tuned. They bound the work (cells, genes, rounds), or
//! are conventions, such as taking a half of something.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Deserialize, Serialize)]
pub struct Tuning {
    /// Added to the observed and the expected rate, per 10,000, in the ratios that set a gene's
    /// factor. Raising it steadies the factors of weakly expressed genes, and corrects them less.
    pub pseudocount: f32,
    /// The share of the estimated effect, on the log scale, that is removed from a sample of one
    /// type. Raising it gives fewer false alarms in sorted samples of known types, and misses more
    /// sorted samples of new types.
    pub sorted_trust: f32,
    /// The weight of the prior that keeps a marker's slopes near 1, as a share of the cells.
    /// Raising it follows large drifts less well, and lets a novel population bend the curves less.
    pub slope_prior: f32,

    /// For genes, the weights of the four kinds of evidence that `novelty/genes.rs` defines. They
    /// are scaled so that a weighted sum of 1 is the threshold of novelty.
    pub gain: f32,
    pub rival: f32,
    pub loss: f32,
    pub misfit: f32,
    /// The gain and rival scores are divided by the sample's typical gain plus this. Lowering it
    /// finds closer relatives of known types in samples that are much like their reference, and
    /// raises more false alarms in such samples.
    pub least_gain: f32,
    /// A type's *anchor* is the weighted mean of the sample's neighbourhoods that match the type. A
    /// neighbourhood whose misfit is higher by this much has 1/e of the weight.
    pub anchor_misfit: f32,
    /// Two types' anchors are taken for one population if the levels of their most different genes
    /// differ by less than this.
    pub same_anchor: f32,
    /// For genes, a cluster of n cells has its novelty multiplied by cohesion^(this · ln n).
    /// Raising it rejects more outlying cells of known types, and also more new types that are
    /// continuous with a known one.
    pub gene_cohesion: f32,
    /// For genes, a cluster of n cells needs 1 + this / √n times the evidence of a very large one.
    pub gene_noise: f32,

    /// How far a large cluster may be from its states before it is novel, as a share of a marker's
    /// typical standard deviation over the whole reference.
    pub marker_tolerance: f32,
    /// As `gene_cohesion` and `gene_noise`, for markers. A panel has so few dimensions that known
    /// types have longer tails of outlying cells.
    pub marker_cohesion: f32,
    pub marker_noise: f32,
    /// The most by which a state's share of its label's cells may grow from reference to sample, as
    /// a factor. Lowering it finds new types at the edge of a known one, and mistakes more changes
    /// of composition within a label for new types.
    pub max_state_growth: f32,

    /// Novel clusters are one population if the cosine between their differences from the reference
    /// is above this.
    pub same_population: f32,

    /// For genes, the labeller's weight decay times the number of labelled cells. Raising it
    /// spreads the weights over more genes, which is more robust to another lab's effect and blurs
    /// similar labels.
    pub label_decay: f32,
    /// In training, a label is drawn in proportion to its size to this power. Raising it favours
    /// common labels.
    pub label_balance: f32,
    /// For genes, label probabilities are raised to the power 1 + this, since weight decay makes
    /// the labeller underconfident. In a shallow sample it is divided by the number of pooled
    /// cells.
    pub label_sharpening: f32,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            pseudocount: 0.5,
            sorted_trust: 0.3,
            slope_prior: 0.3,
            gain: 0.36,
            rival: 0.1,
            loss: 3.1,
            misfit: 0.85,
            least_gain: 0.5,
            anchor_misfit: 0.05,
            same_anchor: 1.5,
            gene_cohesion: 0.105,
            gene_noise: 2.0,
            marker_tolerance: 0.42,
            marker_cohesion: 0.55,
            marker_noise: 4.2,
            max_state_growth: 2.8,
            same_population: 0.35,
            label_decay: 60.0,
            label_balance: 0.7,
            label_sharpening: 0.4,
        }
    }
}
