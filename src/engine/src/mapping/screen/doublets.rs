//! Doublets: cells whose counts are likelier under a mixture of two lineages than under any one type.
//!
//! A new type that lies between two known ones passes that test too. But it has only some of each
//! one's markers, and no more counts than they have. So the candidates of each pair of lineages are
//! examined together, and are doublets only if they have all the markers and more counts.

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

/// The genes that differ most between types, and of those the markers of one lineage against another.
const GENES: usize = 1000;
const MARKERS: usize = 20;
/// A cell is tried as each pair among this many of its likeliest lineages, in each of these ratios.
const LINEAGES_TRIED: usize = 4;
const FIRST_SHARES: [f32; 3] = [0.2, 0.5, 0.8];
/// The log of the prior odds against a cell's being a doublet of two given lineages.
const LOG_ODDS: f32 = 12.0;
/// How many cells the reference's profile of a type is worth, beside the sample's own.
const PRIOR_CELLS: f32 = 5.0;
const ROUNDS: usize = 2;
/// Types are of one lineage if their most different genes are less than twelvefold apart. Cells
/// between such types are common, and a doublet of them does little harm.
const LINEAGES_APART: f32 = 2.5;
/// The least share of two cells' counts that a doublet has, and that a pair's median doublet has.
const LEAST_DEPTH: f32 = 0.5;
const LEAST_USUAL_DEPTH: f32 = 0.6;
/// The least that a pair's doublets have of their parents' markers, as a share of what they should.
const LEAST_BREADTH: f32 = 0.65;

#[derive(Deserialize, Serialize)]
pub struct Doublets {
    genes: Vec<usize>,
    /// [genes, types]: each gene's share of a type's damped counts.
    profiles: Matrix,
    /// The total count of each type's usual cell, in units of 10,000.
    depths: Vec<f32>,
    /// Each lineage's types.
    lineages: Vec<Vec<usize>>,
    /// The pairs of lineages whose candidates were found to be doublets.
    pairs: Vec<[usize; 2]>,
}

/// A cell's counts as log(1 + count), so that no one gene decides, and their positions in `genes`.
struct Damped {
    genes: Vec<usize>,
    counts: Vec<f32>,
    /// Its total count, in units of 10,000.
    depth: f32,
}

/// A cell's likeliest type, and the mixture that is likelier still, if there is one.
struct Call {
    single: usize,
    mixture: Option<Mixture>,
}

#[derive(Clone, Copy)]
struct Mixture {
    lineages: [usize; 2],
    types: [usize; 2],
    first_share: f32,
}

impl Doublets {
    /// Also says which of the `cells` are doublets. They are called first by the reference's profiles,
    /// and then by those of the sample's own singlets, which have its effect.
    pub fn fit(
        states: &States,
        cells: &Expression,
        progress: &Progress,
    ) -> Result<(Self, Vec<bool>)> {
        // Scattered unlabelled cells among labelled ones are a blend of all types, and no parent.
        let is_labelled = states.type_labels.iter().any(|&label| label > 0);
        let types = Vec::from_iter(
            (0..states.type_labels.len()).filter(|&at| (states.type_labels[at] > 0) == is_labelled),
        );
        let shared =
            Vec::from_iter(states.features.iter().copied().filter(|&at| cells.present[at]));
        let levels = states.type_means(&states.levels(&shared)).select_rows(&types);
        let varied = most_varied(&levels, GENES);
        let levels = select_columns(&levels, &varied);
        let grain = quantile(cells.grain.iter().copied(), 0.5).max(1.0);
        let prior =
            levels.transposed().mapv_into(|x| PRIOR_CELLS * (x.exp_m1() / grain + 1e-3).ln_1p());
        let (type_grain, sizes) = (states.type_grain(), states.type_sizes());
        let mut fitted = Self {
            genes: varied.iter().map(|&at| shared[at]).collect(),
            profiles: &prior / &prior.sum_axis(Axis(0)),
            depths: types.iter().map(|&at| 1.0 / (type_grain[at] * sizes[at] as f32)).collect(),
            lineages: alike(&levels, LINEAGES_APART, progress)?,
            pairs: vec![],
        };
        let (damped, mut is_doublet) = (fitted.damp(cells), vec![]);
        for round in 1..=ROUNDS {
            let calls = fitted.call_all(&damped);
            let mut singlets = vec![vec![]; types.len()];
            let unmixed = damped.iter().zip(&calls).filter(|(_, call)| call.mixture.is_none());
            unmixed.for_each(|(cell, call)| singlets[call.single].push(cell.depth));
            for (depth, own) in
                fitted.depths.iter_mut().zip(singlets).filter(|(_, own)| !own.is_empty())
            {
                *depth = quantile(own, 0.5);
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

    /// Which of the cells are doublets.
    pub fn among(&self, cells: &Expression) -> Vec<bool> {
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
    fn candidate(&self, cell: &Damped, call: &Call) -> Option<Mixture> {
        call.mixture.filter(|mixture| self.depth(cell, mixture) > LEAST_DEPTH)
    }

    /// A cell's counts, over those of two usual cells of the mixture's types.
    fn depth(&self, cell: &Damped, mixture: &Mixture) -> f32 {
        cell.depth / (self.depths[mixture.types[0]] + self.depths[mixture.types[1]])
    }

    fn accepts(&self, cell: &Damped, call: &Call) -> bool {
        self.candidate(cell, call).is_some_and(|mixture| self.pairs.contains(&mixture.lineages))
    }

    fn damp(&self, cells: &Expression) -> Vec<Damped> {
        let columns = Columns::new(&self.genes, cells.present.len());
        let damp = |(row, grain): (_, &f32)| {
            let mut cell = Damped { genes: vec![], counts: vec![], depth: 1.0 / grain };
            columns.visit(row, |gene, rate| {
                cell.genes.push(gene);
                cell.counts.push(math::ln(1.0 + rate / grain.max(1.0)));
            });
            cell
        };
        parallel::map(cells.rows.iter().zip(&cells.grain), damp)
    }

    fn call_all(&self, cells: &[Damped]) -> Vec<Call> {
        let logs = self.profiles.mapv(math::ln);
        parallel::map(cells, |cell| vectorised!(self.call(cell, &logs)))
    }

    /// By multinomial likelihood. `logs` are those of the profiles.
    #[inline(always)]
    fn call(&self, cell: &Damped, logs: &Matrix) -> Call {
        let mut scores = vec![0.0; logs.ncols()];
        for (&gene, &count) in cell.genes.iter().zip(&cell.counts) {
            simd::add_scaled(&mut scores, count, logs.row_slice(gene));
        }
        let best_type =
            |own: &Vec<usize>| own[argmax(&Vec::from_iter(own.iter().map(|&at| scores[at])))];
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
                    call.mixture = Some(Mixture {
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

    /// The pairs of lineages whose candidates have the markers of both, and more counts than either.
    fn examine(&self, cells: &[Damped], calls: &[Call]) -> Vec<[usize; 2]> {
        let mut candidates = BTreeMap::<_, Vec<_>>::new();
        for (cell, call) in cells.iter().zip(calls) {
            if let Some(mixture) = self.candidate(cell, call) {
                candidates.entry(mixture.lineages).or_default().push((cell, mixture));
            }
        }
        candidates.retain(|_, own| {
            let depth = quantile(own.iter().map(|(cell, mixture)| self.depth(cell, mixture)), 0.5);
            let breadth = self.breadth(own);
            depth > LEAST_USUAL_DEPTH && breadth > LEAST_BREADTH
        });
        candidates.into_keys().collect()
    }

    /// How much the `candidates` have of the markers that their mixtures should have: the lower
    /// quartile over one lineage's markers, for the lineage of which they have less.
    fn breadth(&self, candidates: &[(&Damped, Mixture)]) -> f32 {
        let mut observed = vec![0.0; self.genes.len()];
        let mut parts = [(); 2].map(|()| Array1::<f32>::zeros(self.genes.len()));
        for &(cell, Mixture { types, first_share, .. }) in candidates {
            let Damped { genes, counts, .. } = cell;
            genes.iter().zip(counts).for_each(|(&gene, count)| observed[gene] += count);
            for ((part, own), share) in
                parts.iter_mut().zip(types).zip([first_share, 1.0 - first_share])
            {
                part.scaled_add(share * simd::sum(counts), &self.profiles.column(own));
            }
        }
        let expected = &parts[0] + &parts[1];
        let of_lineage = |own: &Array1<f32>| {
            let leads = own * (own * 2.0 / &expected).ln().mapv(|lead| lead.max(0.0).powi(4));
            let markers = ranked(&leads.to_vec(), MARKERS);
            quantile(
                markers.into_iter().map(|gene| (observed[gene] + 1.0) / (expected[gene] + 1.0)),
                0.25,
            )
        };
        of_lineage(&parts[0]).min(of_lineage(&parts[1]))
    }
}
