//! The tasks that summarise a reference and map samples onto it.

use crate::arguments::{device, handle, take, task, with_cells};
use crate::from_r::{Fields, Read};
use crate::job::Task;
use crate::to_r::{matrix_to_r, to_r};
use serde::de::{Error as _, value::Error};
use std::sync::Arc;
use vptsne_engine::cell_model::CellModel;
use vptsne_engine::cell_model::preprocess::Preprocessor;
use vptsne_engine::embedding::Projector;
use vptsne_engine::mapping::batches::fit_shift;
use vptsne_engine::mapping::expression::{Expression, Source, canonical, keys};
use vptsne_engine::mapping::labeller::Labeller;
use vptsne_engine::mapping::populations::{Population, unite};
use vptsne_engine::mapping::reference::{Batches, ReferenceSummary};
use vptsne_engine::mapping::vote::vote;
use vptsne_engine::mapping::{Effect, SampleFit, States, evidence, islands};
use vptsne_engine::{Progress, Result, on_device};

pub fn prepare(name: &str, arguments: &mut Fields) -> Read<Task> {
    Ok(match name {
        "summarise" => {
            take!(arguments; model: CellModel, scale, seed);
            take!(arguments; batches: Option<Vec<usize>>, labels: Vec<Vec<usize>>);
            let effects: Arc<Vec<Effect>> = handle(arguments.raw("effects")?)?;
            let fit = with_cells(arguments, move |cells, known, progress| {
                let (preprocessor, correction) = (&model.preprocessor, &model.alignment);
                let source = Source { preprocessor, scale, width: cells.features, cells, known };
                let batches = batches.as_deref().map(|of_cell| Batches {
                    of_cell,
                    correction,
                    effects: &effects,
                });
                ReferenceSummary::fit(source, batches, &labels, seed, progress)
            })?;
            task(to_r, fit)
        }
        "keys" => task(to_r, with_cells(arguments, keys)?),
        "fit_sample" => task(to_r, with_sample(arguments, SampleFit::new)?),
        "fit_batch" => {
            let fit = with_sample(arguments, |states, labellers, cells, progress| {
                Ok(fit_shift(states, labellers, cells, progress)?.0)
            })?;
            task(to_r, fit)
        }
        "map" => {
            take!(arguments; model: CellModel);
            let projector: Arc<Projector> = handle(arguments.raw("projector")?)?;
            take!(arguments; labellers: Vec<Labeller>, fit: SampleFit, scale, keys: Vec<f64>);
            let device = device(arguments)?;
            let map = with_cells(arguments, move |cells, known, progress| {
                let (preprocessor, width) = (&model.preprocessor, fit.effect.gain.len());
                let mut mapped = fit.apply(
                    Source { preprocessor, scale, width, cells, known },
                    &keys,
                    &labellers,
                    progress,
                )?;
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
        "unite" => {
            take!(arguments; states: States, populations: Vec<Population>);
            task(to_r, move |progress| unite(&states, &populations, progress))
        }
        "evidence" => {
            take!(arguments; preprocessor: Preprocessor, states: States, question);
            let gather = with_cells(arguments, move |cells, known, progress| {
                let States { scale, width, .. } = states;
                let source = Source { preprocessor: &preprocessor, scale, width, cells, known };
                let (all, keys) = (Vec::from_iter(0..cells.count()), vec![0.0; cells.count()]);
                let cells = source.read(&all, &keys, progress)?;
                evidence::gather((&states, &preprocessor), &cells, &question, progress)
            })?;
            task(to_r, gather)
        }
        "islands" => {
            take!(arguments; reference, embedding, population: Vec<usize>, within);
            task(matrix_to_r, move |progress| {
                islands::place(&reference, embedding, &population, &within, progress)
            })
        }
        "vote" => {
            take!(arguments; reference, labels: Vec<usize>, queries, k);
            task(to_r, move |progress| vote(&reference, &labels, &queries, k, progress))
        }
        _ => return Err(Error::custom(format!("there is no task called {name}"))),
    })
}

/// Work on the cells that a sample is learned from, in their canonical order.
fn with_sample<T, Work: FnOnce(&States, &[Labeller], Expression, &Progress) -> Result<T> + Send>(
    arguments: &mut Fields,
    work: Work,
) -> Read<impl FnOnce(&Progress) -> Result<T> + Send + use<T, Work>> {
    take!(arguments; preprocessor: Preprocessor, states: States, labellers: Vec<Labeller>);
    take!(arguments; keys: Vec<f64>, most);
    with_cells(arguments, move |cells, known, progress| {
        let source = Source {
            preprocessor: &preprocessor,
            scale: states.scale,
            width: states.width,
            cells,
            known,
        };
        let chosen = canonical(Vec::from_iter(0..cells.count()), &keys, most);
        work(&states, &labellers, source.read(&chosen, &keys, progress)?, progress)
    })
}
