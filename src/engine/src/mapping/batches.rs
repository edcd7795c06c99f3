//! Batch correction. A batch is fitted as any sample is, and its cells' offsets are summarised as a
//! [`Shift`], which can correct a cell without reference to any other cell.

use super::effect::Effect;
use super::expression::{Expression, Source};
use super::keys::{canonical, keys};
use super::reference::states::small_groups;
use super::{FEWEST_CELLS, SampleFit, States, Tuning};
use crate::cell_model::batch_correction::Shift;
use crate::compute::parallel;
use crate::compute::random::{self, Rng};
use crate::compute::statistics::{means_of, members_of, quantile};
use crate::graph::neighbours::{Index, Partition};
use crate::{Progress, Result, RowMajor};

/// The most cells of a batch that are fitted. Once this many cells have been aligned, only novel
/// cells are added to them.
const MAX_CELLS: usize = 5000;
/// A shift has a centre for about every so many cells, and about `MAX_CENTRES` at most.
const CELLS_PER_CENTRE: usize = 10;
const MAX_CENTRES: usize = 300;

/// What corrects the rows of one of the reference's batches.
#[derive(Clone)]
pub struct BatchEffect {
    /// It covers only the markers that the batch has stained.
    pub effect: Effect,
    /// The batch's unstained markers, as indices among the reference's features.
    pub unstained: Vec<usize>,
    /// If any marker is unstained, the states of the earlier batches, which fill it in.
    earlier: Option<States>,
}

impl BatchEffect {
    const NONE: Self = Self { effect: Effect::None {}, unstained: vec![], earlier: None };

    /// Corrects the rows of the batch's `members` among the `cells`, which have every marker.
    pub fn remove(
        &self,
        cells: &mut Expression,
        members: &[usize],
        progress: &Progress,
    ) -> Result<()> {
        let mut present = cells.present.clone();
        self.unstained.iter().for_each(|&marker| present[marker] = false);
        let mut rows =
            Vec::from_iter(members.iter().map(|&cell| std::mem::take(&mut cells.rows[cell])));
        parallel::each(&mut rows, |row| {
            row.retain(|entry| present[entry.0 as usize]);
            self.effect.remove_from(row);
        });
        if let Some(earlier) = &self.earlier {
            rows = earlier.with_absent_markers(&rows, &present, progress)?.into_owned();
        }
        members.iter().zip(rows).for_each(|(&cell, row)| cells.rows[cell] = row);
        Ok(())
    }
}

/// Summarises the fitted cells' offsets by their means over small k-means clusters.
pub fn shift_of(fit: &SampleFit, progress: &Progress) -> Result<Shift> {
    let (features, rng) = (&fit.features, &mut random::seeded(0));
    if features.nrows() < FEWEST_CELLS {
        return Ok(Shift::none(features.ncols()));
    }
    // Novel cells get centres of their own, or they would be moved with their neighbours.
    let populations =
        Vec::from_iter((0..features.nrows()).map(|cell| fit.findings.population_of(cell)));
    let mut groups = members_of(&populations, 0);
    groups.retain(|cells| cells.len() >= FEWEST_CELLS);
    let (per_centre, mut parts) = (CELLS_PER_CENTRE.max(features.nrows() / MAX_CENTRES), vec![]);
    for cells in &groups {
        parts.extend(small_groups(features, cells, cells.len() / per_centre, rng, progress)?);
    }
    let centres = means_of(features, &parts);
    let nearest = Index::new(&centres, &Partition::whole(&centres), parts.len().min(2))
        .search(&centres, progress)?;
    let spacing =
        quantile(nearest.squared_distances.row_slices().map(|row| row[row.len() - 1]), 0.5);
    let offsets = means_of(&fit.offsets, &parts);
    Ok(Shift { centres, offsets, squared_width: (spacing / 2.0).max(1e-6) })
}

/// Returns a shift and an effect for each batch, learned from the cells in `training`. The largest
/// batch stays where it is. The others are aligned in order of size, each to all the batches before
/// it, so a type that one batch adds is known to the later ones.
pub fn align(
    source: Source,
    batches: &[usize],
    training: &[usize],
    rng: &mut Rng,
    progress: &Progress,
) -> Result<(Vec<Shift>, Vec<BatchEffect>)> {
    let mut members = vec![vec![]; batches.iter().max().map_or(0, |last| last + 1)];
    training.iter().for_each(|&cell| members[batches[cell]].push(cell));
    let mut order = Vec::from_iter((0..members.len()).filter(|&batch| !members[batch].is_empty()));
    order.sort_by_key(|&batch| std::cmp::Reverse(members[batch].len()));
    let mut shifts = vec![Shift::none(source.preprocessor.width()); members.len()];
    let mut effects = vec![BatchEffect::NONE; members.len()];
    let keys = keys(source.cells, source.known, progress)?;
    let read = |batch: usize| {
        source.read(&canonical(members[batch].clone(), &keys, MAX_CELLS), &keys, progress)
    };

    let tuning = Tuning::default();
    let (mut aligned, mut states) = (read(order[0])?, None);
    for &batch in &order[1..] {
        let reference = match &states {
            Some(reference) => reference,
            None => states.insert(States::fit(
                &aligned,
                &vec![0; aligned.count()],
                None,
                rng,
                progress,
            )?),
        };
        let (fit, mut cells) = SampleFit::new((reference, &[]), read(batch)?, &tuning, progress)?;
        shifts[batch] = shift_of(&fit, progress)?;
        // A sorted batch's estimated effect includes its type's marker genes, which the states must
        // keep, so the effect is dropped.
        if !fit.is_sorted {
            effects[batch].effect = fit.effect;
        }
        if !fit.screen.unstained.is_empty() {
            cells.rows =
                reference.with_absent_markers(&cells.rows, &cells.present, progress)?.into_owned();
            effects[batch].unstained = fit.screen.unstained;
            effects[batch].earlier = Some(reference.clone());
        }
        // Once enough cells are aligned, only novel cells are worth refitting the states for.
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
