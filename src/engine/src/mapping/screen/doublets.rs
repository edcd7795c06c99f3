//! Finds doublets: cells whose counts are likelier under a mixture of two lineages than under any
//! one type. A *lineage* is a group of similar types.
//!
//! A new type that lies between two known ones passes that test too. But it has only some of each
//! parent's marker genes, and the library size of one cell. So the candidates of each pair of
//! lineages are examined together, and are doublets only if they have both parents' marker genes
//! and larger libraries.

use crate::compute::parallel;
use crate::compute::simd::{self, math, vectorised};
use crate::compute::statistics::quantile;
use crate::mapping::States;
use crate::mapping::expression::{Columns, Expression};
use crate::mapping::profiles::{alike, argmax, most_varied, ranked, select_columns};
use crate::{Matrix, Progress, Result, RowMajor};
use ndarray::{Array1, Axis};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

/// The number of genes that are used: the most variable between types.
const GENES: usize = 1000;
/// The number of marker genes of one lineage against another.
const MARKERS: usize = 20;
/// Each pair among this many of a cell's likeliest lineages is tried as its parents.
const LINEAGES_TRIED: usize = 4;
/// The shares of the counts from the first parent that are tried.
const FIRST_SHARES: [f32; 3] = [0.2, 0.5, 0.8];
/// The log prior odds against a cell being a doublet of two given lineages.
const LOG_ODDS: f32 = 12.0;
/// The weight, in cells, of the reference's profile of a type when it is averaged with the sample's
/// singlets.
const PRIOR_CELLS: f32 = 5.0;
const ROUNDS: usize = 2;
/// Types are of one lineage if the levels of their most different genes differ by less than this,
/// which is twelvefold. Cells between such types are common, and a doublet of them does little
/// harm.
const LINEAGES_APART: f32 = 2.5;
/// A doublet's library size must exceed this share of the sum of its parent types' library sizes.
const LEAST_DEPTH: f32 = 0.5;
/// As `LEAST_DEPTH`, for the median over the candidates of a pair of lineages.
const LEAST_USUAL_DEPTH: f32 = 0.6;
/// The candidates of a pair of lineages must have over this share of the expected counts of their
/// parents' marker genes.
const LEAST_BREADTH: f32 = 0.65;

#[derive(Deserialize, Serialize)]
pub struct Doublets {
    genes: Vec<usize>,
    /// [genes, types]: each gene's share of a type's total of log(1 + count).
    profiles: Matrix,
    /// Each type's typical library size, divided by 10,000.
    depths: Vec<f32>,
    /// Each lineage's types.
    lineages: Vec<Vec<usize>>,
    /// The pairs of lineages whose candidates were found to be doublets.
    pairs: Vec<[usize; 2]>,
}

/// A cell's counts, damped to log(1 + count) so that no one gene decides.
struct Damped {
    /// The genes that the cell has counts of, as indices into `Doublets::genes`.
    genes: Vec<usize>,
    counts: Vec<f32>,
    /// The cell's library size, divided by 10,000.
    depth: f32,
}

/// A cell's likeliest type, and the mixture that is likelier still, if there is one.
struct Call {
    single: usize,
    mixture: Option<TwoTypes>,
}

#[derive(Clone, Copy)]
struct TwoTypes {
    lineages: [usize; 2],
    types: [usize; 2],
    first_share: f32,
}

impl Doublets {
    /// Returns the detector, and whether each of the `cells` is a doublet. Cells are called first
    /// against the reference's profiles, and then against profiles from the sample's own singlets,
    /// which include its batch effect.
    pub fn fit(
        states: &States,
        cells: &Expression,
        progress: &Progress,
    ) -> Result<(Self, Vec<bool>)> {
        // In a labelled reference, scattered unlabelled cells are a blend of all types, so their
        // types are not tried as parents.
        let is_labelled = states.type_labels.iter().any(|&label| label > 0);
        let types = Vec::from_iter(
            (0..states.type_labels.len()).filter(|&at| (states.type_labels[at] > 0) == is_labelled),
        );
        let shared =
            Vec::from_iter(states.features.iter().copied().filter(|&at| cells.present[at]));
        let levels = states.type_means(&states.levels(&shared)).select_rows(&types);
        let varied = most_varied(&levels, GENES);
        let levels = select_columns(&levels, &varied);
        let per_count = quantile(cells.rate_per_count.iter().copied(), 0.5).max(1.0);
        let prior = levels
            .transposed()
            .mapv_into(|x| PRIOR_CELLS * (x.exp_m1() / per_count + 1e-3).ln_1p());
        let (type_per_count, sizes) = (states.type_rate_per_count(), states.type_sizes());
        let mut fitted = Self {
            genes: varied.iter().map(|&at| shared[at]).collect(),
            profiles: &prior / &prior.sum_axis(Axis(0)),
            depths: types.iter().map(|&at| 1.0 / (type_per_count[at] * sizes[at] as f32)).collect(),
            lineages: alike(&levels, LINEAGES_APART, progress)?,
            pairs: vec![],
        };
        let (damped, mut is_doublet) = (fitted.damp(cells), vec![]);
        for round in 1..=ROUNDS {
            let calls = fitted.call_all(&damped);
            let mut singlets = vec![vec![]; types.len()];
            let unmixed = damped.iter().zip(&calls).filter(|(_, call)| call.mixture.is_none());
            unmixed.for_each(|(cell, call)| singlets[call.single].push(cell.depth));
            for (depth, depths) in
                fitted.depths.iter_mut().zip(singlets).filter(|(_, depths)| !depths.is_empty())
            {
                *depth = quantile(depths, 0.5);
            }
            fitted.pairs = fitted.examine(&damped, &calls);
            is_doublet =
                damped.iter().zip(&calls).map(|(cell, call)| fitted.accepts(cell, call)).collect();
            if round < ROUNDS {
                let mut sums = prior.clone();
                for ((cell, call), _) in
                    damped.iter().zip(&calls).zip(&is_doublet).filter(|cell| !cell.1)
                {
                    cell.genes
                        .iter()
                        .zip(&cell.counts)
                        .for_each(|(&gene, x)| sums[[gene, call.single]] += x);
                }
                fitted.profiles = &sums / &sums.sum_axis(Axis(0));
            }
            progress.check()?;
        }
        Ok((fitted, is_doublet))
    }

    /// Returns whether each cell is a doublet.
    pub fn detect(&self, cells: &Expression) -> Vec<bool> {
        if self.pairs.is_empty() {
            return vec![false; cells.count()];
        }
        let damped = self.damp(cells);
        damped
            .iter()
            .zip(self.call_all(&damped))
            .map(|(cell, call)| self.accepts(cell, &call))
            .collect()
    }

    /// The cell's mixture, unless the cell has too few counts to be two.
    fn candidate(&self, cell: &Damped, call: &Call) -> Option<TwoTypes> {
        call.mixture.filter(|mixture| self.depth(cell, mixture) > LEAST_DEPTH)
    }

    /// The cell's library size, divided by the sum of the typical sizes of the mixture's two types.
    fn depth(&self, cell: &Damped, mixture: &TwoTypes) -> f32 {
        cell.depth / (self.depths[mixture.types[0]] + self.depths[mixture.types[1]])
    }

    fn accepts(&self, cell: &Damped, call: &Call) -> bool {
        self.candidate(cell, call).is_some_and(|mixture| self.pairs.contains(&mixture.lineages))
    }

    fn damp(&self, cells: &Expression) -> Vec<Damped> {
        let columns = Columns::new(&self.genes, cells.present.len());
        let damp = |(row, per_count): (_, &f32)| {
            let mut cell = Damped { genes: vec![], counts: vec![], depth: 1.0 / per_count };
            columns.visit(row, |gene, rate| {
                cell.genes.push(gene);
                cell.counts.push(math::ln(1.0 + rate / per_count.max(1.0)));
            });
            cell
        };
        parallel::map(cells.rows.iter().zip(&cells.rate_per_count), damp)
    }

    fn call_all(&self, cells: &[Damped]) -> Vec<Call> {
        let logs = self.profiles.mapv(math::ln);
        parallel::map(cells, |cell| vectorised!(self.call(cell, &logs)))
    }

    /// Calls a cell by multinomial likelihood. `logs` has the logarithms of `profiles`.
    #[inline(always)]
    fn call(&self, cell: &Damped, logs: &Matrix) -> Call {
        let mut scores = vec![0.0; logs.ncols()];
        for (&gene, &count) in cell.genes.iter().zip(&cell.counts) {
            simd::add_scaled(&mut scores, count, logs.row_slice(gene));
        }
        let best_type =
            |ids: &Vec<usize>| ids[argmax(&Vec::from_iter(ids.iter().map(|&at| scores[at])))];
        let types = Vec::from_iter(self.lineages.iter().map(best_type));
        let mut tried = ranked(&Vec::from_iter(types.iter().map(|&at| scores[at])), LINEAGES_TRIED);
        tried.sort_unstable();
        let profile = |&lineage: &usize| {
            Vec::from_iter(cell.genes.iter().map(|&gene| self.profiles[[gene, types[lineage]]]))
        };
        let profiles = Vec::from_iter(tried.iter().map(profile));

        let mut call = Call { single: argmax(&scores), mixture: None };
        let mut to_beat = scores[call.single] + LOG_ODDS;
        for (a, b) in (0..tried.len()).flat_map(|b| (0..b).map(move |a| (a, b))) {
            for first_share in FIRST_SHARES {
                let score =
                    simd::sum_terms([&cell.counts, &profiles[a], &profiles[b]], |[count, a, b]| {
                        count * math::ln(b + first_share * (a - b))
                    });
                if score > to_beat {
                    let lineages = [tried[a], tried[b]];
                    call.mixture = Some(TwoTypes {
                        lineages,
                        types: lineages.map(|at| types[at]),
                        first_share,
                    });
                    to_beat = score;
                }
            }
        }
        call
    }

    /// Returns the pairs of lineages whose candidates have the marker genes of both lineages, and
    /// libraries large enough for two cells.
    fn examine(&self, cells: &[Damped], calls: &[Call]) -> Vec<[usize; 2]> {
        let mut candidates = BTreeMap::<_, Vec<_>>::new();
        for (cell, call) in cells.iter().zip(calls) {
            if let Some(mixture) = self.candidate(cell, call) {
                candidates.entry(mixture.lineages).or_default().push((cell, mixture));
            }
        }
        candidates.retain(|_, group| {
            let depth =
                quantile(group.iter().map(|(cell, mixture)| self.depth(cell, mixture)), 0.5);
            let breadth = self.breadth(group);
            depth > LEAST_USUAL_DEPTH && breadth > LEAST_BREADTH
        });
        candidates.into_keys().collect()
    }

    /// How fully the `candidates` express their parents' marker genes: the lower quartile of
    /// observed over expected counts among one lineage's marker genes, for the lineage where that
    /// is lower.
    fn breadth(&self, candidates: &[(&Damped, TwoTypes)]) -> f32 {
        let mut observed = vec![0.0; self.genes.len()];
        let mut parts = [(); 2].map(|()| Array1::<f32>::zeros(self.genes.len()));
        for &(cell, TwoTypes { types, first_share, .. }) in candidates {
            let Damped { genes, counts, .. } = cell;
            genes.iter().zip(counts).for_each(|(&gene, count)| observed[gene] += count);
            for ((part, type_id), share) in
                parts.iter_mut().zip(types).zip([first_share, 1.0 - first_share])
            {
                part.scaled_add(share * simd::sum(counts), &self.profiles.column(type_id));
            }
        }
        let expected = &parts[0] + &parts[1];
        let of_lineage = |part: &Array1<f32>| {
            let leads = part * (part * 2.0 / &expected).ln().mapv(|lead| lead.max(0.0).powi(4));
            let markers = ranked(&leads.to_vec(), MARKERS);
            quantile(
                markers.into_iter().map(|gene| (observed[gene] + 1.0) / (expected[gene] + 1.0)),
                0.25,
            )
        };
        of_lineage(&parts[0]).min(of_lineage(&parts[1]))
    }
}
