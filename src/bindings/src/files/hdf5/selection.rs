//! Reads some vectors of a matrix: cells, or genes if it is stored by gene.

use super::{numbers, open};
use crate::files::unreadable;
use hdf5_reader::Dataset;
use serde::Deserialize;
use std::ops::Range;
use vptsne_engine::cell_model::preprocess::Slots;
use vptsne_engine::cell_model::preprocess::packed::{Entries, Packed, pack};
use vptsne_engine::compute::parallel;
use vptsne_engine::{Progress, Result};

/// About how many values a thread reads at a time, unless the file's chunks are larger.
const RUN_VALUES: usize = 1 << 19;
/// Vectors up to this many values apart are fetched in one read, as skipping would save nothing.
const MAX_GAP: usize = 1 << 14;

/// The vectors to read from a matrix.
#[derive(Deserialize)]
pub struct Selection {
    /// The path of the array of values within the file.
    values: String,
    /// The path of the array of indices, or `None` for a dense matrix.
    indices: Option<String>,
    /// Each vector's 0-based offset in the arrays, ascending, and its number of stored values.
    starts: Vec<usize>,
    lengths: Vec<usize>,
}

/// Neighbouring vectors that are read together, and the span of the arrays that covers them.
struct Run {
    vectors: Range<usize>,
    span: Range<usize>,
}

impl Selection {
    /// Reads and packs the vectors. Each stored index is replaced by its slot, and entries without
    /// a slot are dropped.
    pub fn read(&self, path: &str, slots: &Slots, progress: &Progress) -> Result<Vec<Packed>> {
        let file = open(path)?;
        let dataset = |name: &str| file.dataset(name).map_err(unreadable);
        let (values, indices) =
            (dataset(&self.values)?, self.indices.as_deref().map(dataset).transpose()?);
        let chunk = |of: &Dataset| {
            let rows = of.chunks().and_then(|dims| dims.first().copied()).unwrap_or(0);
            rows as usize * of.shape().get(1).map_or(1, |&width| width as usize)
        };
        let runs = self.runs(chunk(&values).max(indices.as_ref().map_or(0, chunk)));
        let are_in_place = (0..).zip(slots).all(|(at, &slot)| slot == Some(at));
        let read_run = |entries: &mut Entries, run: Run| {
            let Run { vectors, span } = run;
            let x: Vec<f64> = numbers(&values, span.clone())?;
            let at = match &indices {
                Some(indices) => numbers(indices, span.clone())?,
                None => Vec::from_iter((0..slots.len() as u32).cycle().take(span.len())),
            };
            if at.iter().fold(0, |most, &at| most.max(at)) as usize >= slots.len().max(1) {
                return Err(unreadable("an index is out of range"));
            }
            let mut out = Packed::with_capacity(span.len() + vectors.len());
            for vector in vectors {
                let first = self.starts[vector] - span.start;
                let pairs = at[first..][..self.lengths[vector]].iter().zip(&x[first..]);
                if are_in_place && indices.is_some() {
                    entries.extend(pairs.map(|(&at, &x)| (at, x)));
                } else {
                    let stored = pairs.filter(|entry| *entry.1 != 0.0);
                    entries.extend(stored.filter_map(|(&at, &x)| Some((slots[at as usize]?, x))));
                }
                pack(entries, &mut out);
            }
            out.shrink_to_fit();
            progress.check().map(|()| out)
        };
        parallel::try_map_with(runs, Default::default, read_run)
    }

    fn runs(&self, chunk: usize) -> Vec<Run> {
        let mut runs: Vec<Run> = vec![];
        for (vector, (&start, &length)) in self.starts.iter().zip(&self.lengths).enumerate() {
            match runs.last_mut() {
                Some(Run { vectors, span })
                    if span.len() < RUN_VALUES.max(4 * chunk)
                        && start <= span.end + MAX_GAP.max(chunk) =>
                {
                    (vectors.end, span.end) = (vector + 1, span.end.max(start + length));
                }
                _ => runs.push(Run { vectors: vector..vector + 1, span: start..start + length }),
            }
        }
        runs
    }
}
