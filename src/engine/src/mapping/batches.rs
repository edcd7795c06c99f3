//! Batch correction. A batch is fitted as any sample is, and the result is put as a [`Shift`],
//! which corrects a cell by itself alone.

use super::expression::{Expression, Source, canonical, keys};
use super::labeller::Labeller;
use super::profiles::means_of;
use super::states::small_groups;
use super::{Effect, FEWEST_CELLS, SampleFit, States};
use crate::cell_model::batch_correction::Shift;
use crate::compute::random::{self, Rng};
use crate::compute::statistics::{members_of, quantile};
use crate::graph::neighbours::{Index, Partition};
use crate::{Progress, Result, RowMajor};

/// The most cells that a batch is fitted to, and that the states are made from.
const MAX_CELLS: usize = 5000;
const CELLS_PER_CENTRE: usize = 10;
const MAX_CENTRES: usize = 300;

pub fn fit_shift(
    states: &States,
    labellers: &[Labeller],
    cells: Expression,
    progress: &Progress,
) -> Result<(Shift, SampleFit)> {
    let fit = SampleFit::new(states, labellers, cells, progress)?;
    let (features, rng) = (&fit.features, &mut random::seeded(0));
    if features.nrows() < FEWEST_CELLS {
        return Ok((Shift::none(features.ncols()), fit));
    }
    // Novel cells get centres of their own, or they would be moved with their neighbours.
    let mut groups = members_of(&fit.population, fit.populations.len() + 1);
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
    Ok((Shift { centres, offsets, squared_width: (spacing / 2.0).max(1e-6) }, fit))
}

/// A shift and an effect for each batch, learned from the cells in `pool`. The largest batch stays
/// where it is and the others join it in order of size, each with the types that it brings.
pub fn align(
    source: Source,
    batches: &[usize],
    pool: &[usize],
    rng: &mut Rng,
    progress: &Progress,
) -> Result<(Vec<Shift>, Vec<Effect>)> {
    let mut members = vec![vec![]; batches.iter().max().map_or(0, |last| last + 1)];
    pool.iter().for_each(|&cell| members[batches[cell]].push(cell));
    let mut order = Vec::from_iter((0..members.len()).filter(|&batch| !members[batch].is_empty()));
    order.sort_by_key(|&batch| std::cmp::Reverse(members[batch].len()));
    let mut shifts = vec![Shift::none(source.preprocessor.width()); members.len()];
    let mut effects = vec![Effect::none(source.width); members.len()];
    let keys = keys(source.cells, source.known, progress)?;
    let read = |batch: usize| {
        source.read(&canonical(members[batch].clone(), &keys, MAX_CELLS), &keys, progress)
    };

    let (mut aligned, mut states) = (read(order[0])?, None);
    for &batch in &order[1..] {
        let known = match &states {
            Some(known) => known,
            None => states.insert(States::fit(&aligned, &vec![0; aligned.cells()], rng, progress)?),
        };
        let mut cells = read(batch)?;
        let fit;
        (shifts[batch], fit) = fit_shift(known, &[], cells.clone(), progress)?;
        effects[batch] = fit.effect;
        // Once the states are well founded, only new types are worth making them again for.
        let wanted = (0..cells.cells())
            .filter(|&cell| aligned.cells() < MAX_CELLS || fit.population[cell] > 0);
        cells = cells.select(&Vec::from_iter(wanted));
        if cells.cells() > 0 {
            let all = Vec::from_iter(0..cells.cells());
            cells.remove(&effects[batch], &all);
            shifts[batch].remove(&mut cells.features, &all, progress)?;
            aligned.append(cells);
            states = None;
        }
    }
    Ok((shifts, effects))
}
