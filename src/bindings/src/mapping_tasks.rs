//! The tasks that summarise a reference and map samples onto it.

use crate::arguments::{device, handle, take, task, with_cells};
use crate::from_r::{Fields, Read};
use crate::job::Task;
use crate::to_r::{matrix_to_r, to_r};
use extendr_api::list;
use serde::de::{Error as _, value::Error};
use std::sync::Arc;
use vptsne_engine::analysis::{pseudobulk, vote::vote};
use vptsne_engine::cell_model::CellModel;
use vptsne_engine::cell_model::preprocess::Preprocessor;
use vptsne_engine::embedding::Projector;
use vptsne_engine::mapping::batches::{BatchEffect, shift_of};
use vptsne_engine::mapping::expression::Source;
use vptsne_engine::mapping::keys::{canonical, keys};
use vptsne_engine::mapping::novelty::evidence;
use vptsne_engine::mapping::novelty::populations::{Population, unite};
use vptsne_engine::mapping::placement::islands;
use vptsne_engine::mapping::reference::carrier::Carrier;
use vptsne_engine::mapping::reference::labeller::Labeller;
use vptsne_engine::mapping::reference::{Batches, ReferenceSummary};
use vptsne_engine::mapping::screen::cells::{self as screen, Artefact};
use vptsne_engine::mapping::{SampleFit, States, Tuning, kinds};
use vptsne_engine::{Matrix, Progress, Result, on_device};

pub fn prepare(name: &str, arguments: &mut Fields) -> Read<Task> {
    Ok(match name {
        "summarise" => {
            take!(arguments; model: CellModel, scale, seed, is_bulk);
            take!(arguments; batches: Option<Vec<usize>>, labels: Vec<Vec<usize>>);
            take!(arguments; carried: Option<Matrix>);
            let effects: Arc<Vec<BatchEffect>> = handle(arguments.raw("effects")?)?;
            let tuning = tuning(arguments)?;
            let fit = with_cells(arguments, move |cells, slots, progress| {
                let (preprocessor, correction) = (&model.preprocessor, &model.alignment);
                let source = Source::of_reference(preprocessor, scale, cells, slots);
                let batches = batches.as_deref().map(|of_cell| Batches {
                    of_cell,
                    correction,
                    effects: &effects,
                });
                ReferenceSummary::fit(
                    source,
                    batches,
                    (&labels, carried.as_ref(), is_bulk),
                    &tuning,
                    seed,
                    progress,
                )
            })?;
            task(to_r, fit)
        }
        // Each cell's key (a hash of its values), and the measurements that `screen` judges.
        "readings" => {
            take!(arguments; preprocessor: Preprocessor, states: States, mitochondrial: Vec<usize>);
            let read = with_cells(arguments, move |cells, slots, progress| {
                let source = Source::of_sample(&preprocessor, &states, cells, slots);
                Ok((
                    keys(cells, slots, progress)?,
                    screen::read(source, &states, &mitochondrial, progress)?,
                ))
            })?;
            task(
                |(keys, readings)| list!(keys = to_r(keys), readings = to_r(readings)).into(),
                read,
            )
        }
        // For each cell of one sample, the number of the `Artefact` that it is, or 0.
        "screen" => {
            take!(arguments; readings, has_rates, features);
            let number = |verdict: Option<Artefact>| verdict.map_or(0, |kind| kind as usize);
            task(to_r, move |_| {
                Ok(Vec::from_iter(
                    screen::judge(&readings, has_rates, features).into_iter().map(number),
                ))
            })
        }
        "tuning" => task(to_r, |_| Ok(Tuning::default())),
        "fit_sample" => task(to_r, fit_sample(arguments)?),
        // Fits a new batch as a sample, and returns only its shift.
        "fit_batch" => {
            let fit = fit_sample(arguments)?;
            task(to_r, |progress| shift_of(&fit(progress)?, progress))
        }
        "map" => {
            take!(arguments; model: CellModel, carrier: Option<Carrier>, probabilities);
            let projector: Arc<Projector> = handle(arguments.raw("projector")?)?;
            take!(arguments; states: States, labellers: Vec<Labeller>, fit: SampleFit);
            take!(arguments; keys: Vec<f64>);
            let device = device(arguments)?;
            let map = with_cells(arguments, move |cells, slots, progress| {
                let source = Source::of_sample(&model.preprocessor, &states, cells, slots);
                let mut mapped =
                    fit.apply((&states, &labellers), source, (&keys, probabilities), progress)?;
                if let Some(carrier) = carrier {
                    mapped.carried = carrier.apply(&mapped.places, progress)?;
                }
                // `places` has held the cells' corrected features, and now gets their coordinates.
                mapped.places = on_device!(device, |on| projector.project(
                    on,
                    &model,
                    &mapped.places,
                    progress
                ))?;
                Ok(mapped)
            })?;
            task(to_r, map)
        }
        "reference_means" => {
            take!(arguments; states: States);
            task(matrix_to_r, move |_| Ok(kinds::reference_means(&states)))
        }
        "pseudobulk" => {
            take!(arguments; members: Vec<Vec<usize>>, are_counts);
            let summarise = if are_counts { pseudobulk::sums } else { pseudobulk::medians };
            let work = with_cells(arguments, move |cells, slots, progress| {
                summarise(cells, slots, &members, progress)
            })?;
            task(|values| values.as_slice().into(), work)
        }
        // Groups the novel populations that are the same, within a sample or across samples.
        "unite" => {
            take!(arguments; populations: Vec<Population>);
            let tuning = tuning(arguments)?;
            task(to_r, move |progress| unite(&populations, &tuning, progress))
        }
        // The mean expression and detection rate of some features in some groups of cells.
        "evidence" => {
            take!(arguments; preprocessor: Preprocessor, states: States, question);
            let gather = with_cells(arguments, move |cells, slots, progress| {
                let source = Source::of_sample(&preprocessor, &states, cells, slots);
                let (all, keys) = (Vec::from_iter(0..cells.count()), vec![0.0; cells.count()]);
                let cells = source.read(&all, &keys, progress)?;
                evidence::gather((&states, &preprocessor), &cells, &question, progress)
            })?;
            task(to_r, gather)
        }
        // Moves each novel population to a free area of the map.
        "islands" => {
            take!(arguments; reference, embedding, population: Vec<usize>, within, cells);
            task(matrix_to_r, move |progress| {
                islands::place(&reference, embedding, &population, &within, cells, progress)
            })
        }
        "vote" => {
            take!(arguments; reference, labels: Vec<usize>, queries, k);
            task(to_r, move |progress| vote(&reference, &labels, &queries, k, progress))
        }
        _ => return Err(Error::custom(format!("there is no task called {name}"))),
    })
}

/// Returns the work of fitting a sample's model to at most `most` of the given cells, chosen by
/// their `keys`.
fn fit_sample(
    arguments: &mut Fields,
) -> Read<impl FnOnce(&Progress) -> Result<SampleFit> + Send + use<>> {
    take!(arguments; preprocessor: Preprocessor, states: States, labellers: Vec<Labeller>);
    take!(arguments; keys: Vec<f64>, most);
    let tuning = tuning(arguments)?;
    with_cells(arguments, move |cells, slots, progress| {
        let source = Source::of_sample(&preprocessor, &states, cells, slots);
        let chosen = canonical(Vec::from_iter(0..cells.count()), &keys, most);
        let cells = source.read(&chosen, &keys, progress)?;
        Ok(SampleFit::new((&states, &labellers), cells, &tuning, progress)?.0)
    })
}

/// The mapping's tuned constants. Only bench/tuning.R passes other values than the defaults.
fn tuning(arguments: &mut Fields) -> Read<Tuning> {
    take!(arguments; tuning: Option<Tuning>);
    Ok(tuning.unwrap_or_default())
}
