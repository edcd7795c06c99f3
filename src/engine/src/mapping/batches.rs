//! Batch correction. A batch is fitted as any sample is, and the result is put as a [`Shift`],
//! which corrects a cell by itself alone.

use super::effect::Effect;
use super::expression::Source;
use super::keys::{canonical, keys};
use super::reference::states::small_groups;
use super::{FEWEST_CELLS, SampleFit, States, Tuning};
use crate::cell_model::batch_correction::Shift;
use crate::compute::random::{self, Rng};
use crate::compute::statistics::means_of;
use crate::compute::statistics::{members_of, quantile};
use crate::graph::neighbours::{Index, Partition};
use crate::{Progress, Result, RowMajor};

/// The most cells that a batch is fitted to, and that the states are made from.
const MAX_CELLS: usize = 5000;
const CELLS_PER_CENTRE: usize = 10;
const MAX_CENTRES: usize = 300;

pub fn shift_of(fit: &SampleFit, progress: &Progress) -> Result<Shift> {
    let (features, rng) = (&fit.features, &mut random::seeded(0));
    if features.nrows() < FEWEST_CELLS {
        return Ok(Shift::none(features.ncols()));
    }
    // Novel cells get centres of their own, or they would be moved with their neighbours.
    let populations =
        Vec::from_iter((0..features.nrows()).map(|cell| fit.findings.population_of(cell)));
    let mut groups = members_of(&populations, 0);
    groups.retain(|own| own.len() >= FEWEST_CELLS);
    let (per_centre, mut parts) = (CELLS_PER_CENTRE.max(features.nrows() / MAX_CENTRES), vec![]);
    for own in &groups {
        parts.extend(small_groups(features, own, own.len() / per_centre, rng, progress)?);
    }
    let centres = means_of(features, &parts);
    let nearest = Index::new(&centres, &Partition::whole(&centres), parts.len().min(2))
        .search(&centres, progress)?;
    let spacing =
        quantile(nearest.squared_distances.row_slices().map(|row| row[row.len() - 1]), 0.5);
    let offsets = means_of(&fit.offsets, &parts);
    Ok(Shift { centres, offsets, squared_width: (spacing / 2.0).max(1e-6) })
}

/// A shift and an effect for each batch, learned from the cells in `training`. The largest batch stays
/// where it is and the others join it in order of size, each with the types that it brings.
pub fn align(
    source: Source,
    batches: &[usize],
    training: &[usize],
    rng: &mut Rng,
    progress: &Progress,
) -> Result<(Vec<Shift>, Vec<Effect>)> {
    let mut members = vec![vec![]; batches.iter().max().map_or(0, |last| last + 1)];
    training.iter().for_each(|&cell| members[batches[cell]].push(cell));
    let mut order = Vec::from_iter((0..members.len()).filter(|&batch| !members[batch].is_empty()));
    order.sort_by_key(|&batch| std::cmp::Reverse(members[batch].len()));
    let mut shifts = vec![Shift::none(source.preprocessor.width()); members.len()];
    let mut effects = vec![Effect::None {}; members.len()];
    let keys = keys(source.cells, source.known, progress)?;
    let read = |batch: usize| {
        source.read(&canonical(members[batch].clone(), &keys, MAX_CELLS), &keys, progress)
    };

    let tuning = Tuning::default();
    let (mut aligned, mut states) = (read(order[0])?, None);
    for &batch in &order[1..] {
        let known = match &states {
            Some(known) => known,
            None => states.insert(States::fit(
                &aligned,
                &vec![0; aligned.count()],
                None,
                rng,
                progress,
            )?),
        };
        let (fit, mut cells) = SampleFit::new((known, &[]), read(batch)?, &tuning, progress)?;
        shifts[batch] = shift_of(&fit, progress)?;
        // Part of a sorted batch's apparent effect is its type's markers, which the states must keep.
        if !fit.is_sorted {
            effects[batch] = fit.effect;
        }
        // Once the states are well founded, only new types are worth making them again for.
        let is_wanted =
            |cell: usize| aligned.count() < MAX_CELLS || fit.findings.population_of(cell) > 0;
        cells.retain(&Vec::from_iter((0..cells.count()).map(is_wanted)));
        if cells.count() > 0 {
            let all = Vec::from_iter(0..cells.count());
            shifts[batch].remove(&mut cells.features, &all, progress)?;
            aligned.append(cells);
            states = None;
        }
    }
    Ok((shifts, effects))
}
