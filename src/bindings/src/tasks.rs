//! What R can ask of the engine. Arguments are read here, on R's thread; the rest runs in a job.

use crate::cells::Lent;
use crate::convert::{Read, ToR, element, field};
use crate::job::{Failure, Job, Output, Task};
use extendr_api::Robj;
use std::sync::Arc;
use vptsne_engine::backend::{Cpu, Device, gpus};
use vptsne_engine::layout::{Joint, Layout};
use vptsne_engine::preprocess::{Preprocessor, Survey};
use vptsne_engine::tsne::Prepared;
use vptsne_engine::{Model, Progress, Query, Result, fit, on_device, random, vote};

pub fn start(name: &str, arguments: Robj, threads: usize) -> std::result::Result<Job, Failure> {
    let task = prepare(name, &Arguments(&arguments)).map_err(Failure::internal)?;
    Job::start(task, arguments, threads)
}

/// A method of [`Model`], as [`query`] takes it.
macro_rules! on_its_device {
    ($method:ident) => {
        |model, device, query, progress| {
            on_device!(device, |backend| model.$method(backend, query, progress))
        }
    };
}

fn prepare(name: &str, arguments: &Arguments) -> Read<Task> {
    match name {
        "survey" => {
            let cells = arguments.cells()?;
            task(move |progress| {
                let (cells, slots) = cells.open(progress)?;
                Survey::of(&cells, &slots, progress)
            })
        }
        "fit" => {
            let (cells, options) = (arguments.cells()?, field(arguments.0, "options")?);
            let (batches, device) = (arguments.batches()?, arguments.device()?);
            task(move |progress| {
                let (cells, batches) = (cells.open(progress)?.0, batches.as_deref());
                on_device!(device, |backend| fit(backend, &cells, batches, &options, progress))
            })
        }
        "preprocess" => {
            let preprocessor: Preprocessor =
                field(&element(arguments.0, "model")?, "preprocessor")?;
            let cells = arguments.cells()?;
            task(move |progress| {
                let (cells, slots) = cells.open(progress)?;
                preprocessor.apply(&preprocessor.reader(&cells, &slots), progress)
            })
        }
        "align" => query(arguments, |model, _, query, progress| model.align(query, progress)),
        "features" => query(arguments, |model, _, query, progress| model.features(query, progress)),
        "embedding" => query(arguments, on_its_device!(project)),
        "latent" => query(arguments, on_its_device!(encode)),
        "reconstruction" => query(arguments, on_its_device!(reconstruct)),
        "score" => query(arguments, on_its_device!(score)),
        "gpus" => task(|_| Ok(gpus())),
        "simulate" => {
            let model: Model = field(arguments.0, "model")?;
            let (count, seed) = (field(arguments.0, "count")?, field(arguments.0, "seed")?);
            task(move |progress| model.simulate(&Cpu, count, &mut random::seeded(seed), progress))
        }
        "affinities_of_cells" => {
            let (cells, search) = (arguments.cells()?, field(arguments.0, "search")?);
            let options = field(arguments.0, "options")?;
            task(move |progress| {
                Prepared::from_cells(&cells.open(progress)?.0, &search, &options, progress)
            })
        }
        "affinities_of_graph" => {
            let (neighbours, options) =
                (field(arguments.0, "neighbours")?, field(arguments.0, "options")?);
            task(move |progress| Prepared::from_neighbours(&neighbours, &options, progress))
        }
        "layout" => {
            let (layout, options): (Layout, _) =
                (field(arguments.0, "layout")?, field(arguments.0, "options")?);
            let affinities: Arc<Joint> = field(arguments.0, "affinities")?;
            task(move |progress| layout.advance(&affinities, &options, progress))
        }
        "vote" => {
            let (reference, queries) =
                (field(arguments.0, "reference")?, field(arguments.0, "queries")?);
            let (labels, k): (Vec<usize>, _) =
                (field(arguments.0, "labels")?, field(arguments.0, "k")?);
            task(move |progress| vote(&reference, &labels, &queries, k, progress))
        }
        _ => Err(format!("there is no task called {name}")),
    }
}

/// A model's answer about some cells.
fn query<T: ToR + Send + 'static>(
    arguments: &Arguments,
    ask: fn(&Model, Device, &Query, &Progress) -> Result<T>,
) -> Read<Task> {
    let (model, cells): (Model, _) = (field(arguments.0, "model")?, arguments.cells()?);
    let (batches, device) = (arguments.batches()?, arguments.device()?);
    task(move |progress| {
        let (cells, slots) = cells.open(progress)?;
        let reader = model.preprocessor.reader(&cells, &slots);
        ask(&model, device, &Query { reader, batches: batches.as_deref() }, progress)
    })
}

fn task<T: ToR + Send + 'static>(
    work: impl FnOnce(&Progress) -> Result<T> + Send + 'static,
) -> Read<Task> {
    Ok(Box::new(|progress| Ok(Box::new(work(progress)?) as Output)))
}

/// The list that [`start`] hands on to the job.
struct Arguments<'a>(&'a Robj);

impl Arguments<'_> {
    fn batches(&self) -> Read<Option<Vec<usize>>> {
        field(self.0, "batches")
    }

    fn device(&self) -> Read<Device> {
        Ok(field::<Option<usize>>(self.0, "gpu")?.map_or(Device::Cpu, Device::Cuda))
    }

    #[allow(unsafe_code)]
    fn cells(&self) -> Read<Lent> {
        // SAFETY: the job holds the arguments until its thread has ended, and R copies a vector
        // that a list refers to before changing it.
        unsafe { Lent::new(&element(self.0, "cells")?) }
    }
}
