//! What R can ask of the engine. Arguments are read here, on R's thread; the rest runs in a job.

use crate::cells::Lent;
use crate::convert::{FromR, Read, ToR, element, field};
use crate::job::{Failure, Job, Output, Task};
use extendr_api::Robj;
use std::sync::Arc;
use vptsne_engine::analysis::feature_axes::feature_axes;
use vptsne_engine::analysis::quality::quality;
use vptsne_engine::cell_model::preprocess::{Cells, Preprocessor, Slots, Survey};
use vptsne_engine::cell_model::{CellModel, Query, sample};
use vptsne_engine::compute::backend::{Cpu, Device, gpus};
use vptsne_engine::compute::random;
use vptsne_engine::embedding::Embedder;
use vptsne_engine::embedding::tsne::prepare::Prepared;
use vptsne_engine::embedding::tsne::{Joint, Layout};
use vptsne_engine::mapping::vote::vote;
use vptsne_engine::{Matrix, Progress, Result, on_device};

pub fn start(name: &str, arguments: Robj, threads: usize) -> std::result::Result<Job, Failure> {
    let task = prepare(name, &Arguments(&arguments)).map_err(Failure::internal)?;
    Job::start(task, arguments, threads)
}

/// Binds each name to the argument of that name: `take!(arguments; k, labels: Vec<usize>)`.
macro_rules! take {
    ($arguments:expr; $($name:ident $(: $type:ty)?),*) => {
        $(let $name $(: $type)? = field($arguments.0, stringify!($name))?;)*
    };
}

fn prepare(name: &str, arguments: &Arguments) -> Read<Task> {
    let device = field::<Option<usize>>(arguments.0, "gpu")?.map_or(Device::Cpu, Device::Cuda);
    match name {
        "gpus" => task(|_| Ok(gpus())),
        "survey" => arguments.with_cells(Survey::of),
        "sample" => {
            take!(arguments; count, batches: Option<Vec<usize>>, size, seed);
            task(move |_| {
                Ok(sample::uniform(count, batches.as_deref(), size, &mut random::seeded(seed)))
            })
        }
        "fit_cell_model" => {
            take!(arguments; batches: Option<Vec<usize>>, options);
            arguments.with_cells(move |cells, _, progress| {
                on_device!(device, |backend| CellModel::fit(
                    backend,
                    cells,
                    batches.as_deref(),
                    &options,
                    progress
                ))
            })
        }
        "fit_embedder" => {
            take!(arguments; model, blocks: Vec<Arc<Matrix>>, options);
            task(move |progress| {
                let features = vptsne_engine::compute::matrix::stack(&blocks);
                on_device!(device, |backend| Embedder::fit(
                    backend, &model, &features, options, progress
                ))
            })
        }
        "preprocess" => {
            let preprocessor: Preprocessor = arguments.of_model("preprocessor")?;
            arguments.with_cells(move |cells, slots, progress| {
                preprocessor.apply(&preprocessor.reader(cells, slots), progress)
            })
        }
        "align" => {
            take!(arguments; model: CellModel, features, batches: Vec<usize>);
            task(move |progress| model.alignment.extended(&features, &batches, progress))
        }
        "features" => arguments.query(CellModel::features),
        "held_features" => {
            arguments.query(|model, query, progress| model.features(query, progress).map(Arc::new))
        }
        "embedding" => {
            let embedder: Embedder = field(arguments.0, "model")?;
            arguments.query(move |model, query, progress| {
                on_device!(device, |backend| embedder.project(
                    backend,
                    model,
                    model.features(query, progress)?,
                    progress
                ))
            })
        }
        "latent" => arguments.query(move |model, query, progress| {
            on_device!(device, |backend| model.encode(backend, query, progress))
        }),
        "reconstruction" => arguments.query(move |model, query, progress| {
            on_device!(device, |backend| model.reconstruct(backend, query, progress))
        }),
        "score" => arguments.query(move |model, query, progress| {
            on_device!(device, |backend| model.score(backend, query, progress))
        }),
        "axes" => {
            take!(arguments; wanted: Vec<usize>);
            let map = arguments.of_model("map")?;
            arguments.query(move |model, query, progress| {
                feature_axes(model, &map, query, &wanted, progress)
            })
        }
        "simulate" => {
            take!(arguments; model: CellModel, count, seed);
            task(move |progress| model.simulate(&Cpu, count, &mut random::seeded(seed), progress))
        }
        "vote" => {
            take!(arguments; reference, labels: Vec<usize>, queries, k);
            task(move |progress| vote(&reference, &labels, &queries, k, progress))
        }
        "affinities_of_cells" => {
            take!(arguments; search, options);
            arguments.with_cells(move |cells, _, progress| {
                Prepared::from_cells(cells, &search, &options, progress)
            })
        }
        "affinities_of_graph" => {
            take!(arguments; neighbours, options);
            task(move |progress| Prepared::from_neighbours(&neighbours, &options, progress))
        }
        "layout" => {
            take!(arguments; layout: Layout, affinities: Arc<Joint>, options);
            task(move |progress| layout.advance(&affinities, &options, progress))
        }
        "quality" => {
            take!(arguments; preprocess, embedding, labels: Vec<usize>, k, probes);
            arguments.with_cells(move |cells, _, progress| {
                let data = Preprocessor::fit_and_apply(
                    cells,
                    &preprocess,
                    &mut random::seeded(0),
                    progress,
                )?;
                quality(&data, &embedding, &labels, k, probes, progress)
            })
        }
        _ => Err(format!("there is no task called {name}")),
    }
}

fn task<T: ToR + Send + 'static>(
    work: impl FnOnce(&Progress) -> Result<T> + Send + 'static,
) -> Read<Task> {
    Ok(Box::new(|progress| Ok(Box::new(work(progress)?) as Output)))
}

/// The list that [`start`] hands on to the job.
struct Arguments<'a>(&'a Robj);

impl Arguments<'_> {
    fn of_model<T: FromR>(&self, part: &str) -> Read<T> {
        field(&element(self.0, "model")?, part)
    }

    #[allow(unsafe_code)]
    fn with_cells<T: ToR + Send + 'static>(
        &self,
        work: impl FnOnce(&Cells, &Slots, &Progress) -> Result<T> + Send + 'static,
    ) -> Read<Task> {
        // SAFETY: the job holds the arguments until its thread has ended, and R copies a vector
        // that a list refers to before changing it.
        let lent = unsafe { Lent::new(&element(self.0, "cells")?) }?;
        task(move |progress| {
            let (cells, slots) = lent.open(progress)?;
            work(&cells, &slots, progress)
        })
    }

    /// A model's answer about some cells.
    fn query<T: ToR + Send + 'static>(
        &self,
        ask: impl FnOnce(&CellModel, &Query, &Progress) -> Result<T> + Send + 'static,
    ) -> Read<Task> {
        take!(self; model: CellModel, batches: Option<Vec<usize>>);
        self.with_cells(move |cells, slots, progress| {
            let reader = model.preprocessor.reader(cells, slots);
            ask(&model, &Query { reader, batches: batches.as_deref() }, progress)
        })
    }
}
