//! Every number that was tuned against real samples. `bench/tuning.R` tries a step down and a step up
//! in each, keeps what scores best, and reports each study with that study left out of the choice.
//!
//! The constants in the other files are not tuned. They bound the work (cells, genes, rounds), or
//! are conventions, such as taking a half of something.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Deserialize, Serialize)]
pub struct Tuning {
    /// Added to both rates, per 10,000, in the ratios that set a gene's factor. Raising it steadies
    /// the factors of faint genes, and leaves more of their effect in.
    pub pseudocount: f32,
    /// How much of a sample's apparent effect is believed if it is all of one type. Raising it spares
    /// sorted samples of known types, and misses more of those that are new.
    pub sorted_trust: f32,
    /// The weight of the prior that keeps a marker's slopes near 1, as a share of the cells. Raising
    /// it follows large drifts less well, and lets a novel population bend the curves less.
    pub slope_prior: f32,

    /// The weights of the four kinds of evidence in genes. Their sum is scaled so that 1 is novel.
    pub gain: f32,
    pub rival: f32,
    pub loss: f32,
    pub misfit: f32,
    /// Gains are divided by the sample's usual gain plus this. Lowering it finds closer relatives in
    /// samples that are much like their reference, and raises more false alarms in them.
    pub least_gain: f32,
    /// A neighbourhood whose misfit is higher by this much counts 1/e as much in its type's anchor.
    pub anchor_misfit: f32,
    /// Two types' anchors are taken for one population if their levels differ by less than this.
    pub same_anchor: f32,
    /// For genes, a cluster of n cells has its novelty multiplied by cohesion^(this · ln n). Raising
    /// it drops more tails of known types, and more new types that shade into a known one.
    pub gene_cohesion: f32,
    /// For genes, a cluster of n cells needs 1 + this / √n times the evidence of a very large one.
    pub gene_noise: f32,

    /// How far a large cluster may be from its states, as a share of a marker's usual spread.
    pub marker_tolerance: f32,
    /// The same two numbers as for genes. A panel has so few dimensions that tails are longer.
    pub marker_cohesion: f32,
    pub marker_noise: f32,
    /// How many times its share of its label's cells a state may explain. Lowering it finds new types
    /// at the edge of a known one, and takes more shifts within a label for new.
    pub state_ration: f32,

    /// Novel clusters are one population if the cosine between their differences from the reference
    /// is above this.
    pub same_population: f32,

    /// The penalty on the weights of the labeller of genes, times the number of cells. Raising it
    /// spreads the answer over more genes, which survives another lab better and blurs close labels.
    pub label_decay: f32,
    /// Labels are drawn in training by this power of their sizes. Raising it favours common labels.
    pub label_balance: f32,
    /// What is added to the power of a gene labeller's probabilities. Its penalty makes it too modest.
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
            state_ration: 2.8,
            same_population: 0.35,
            label_decay: 60.0,
            label_balance: 0.7,
            label_sharpening: 0.4,
        }
    }
}
