//! The tasks that R can ask for by name. Arguments are read on R's thread, and the work runs in a
//! job. This file has the tasks that fit and query models and layouts. A name that it does not know
//! is passed on to `storage_tasks`, `file_tasks`, `fcs_tasks` and `mapping_tasks` in turn.

use crate::arguments::{device, handle, handle_to_r, handles, take, task, with_cells};
use crate::from_r::{Fields, Read};
use crate::job::{Failure, Job, Task};
use crate::storage_tasks;
use crate::to_r::{matrix_to_r, to_r};
use extendr_api::prelude::{List, Rinternals, Robj, list};
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::sync::Arc;
use vptsne_engine::analysis::feature_axes::feature_axes;
use vptsne_engine::analysis::quality::quality;
use vptsne_engine::cell_model::preprocess::Preprocessor;
use vptsne_engine::cell_model::scores::Scores;
use vptsne_engine::cell_model::{CellModel, CellModelOptions, Query, sample};
use vptsne_engine::compute::backend::{Cpu, DeviceReport, gpus};
use vptsne_engine::compute::{matrix, random};
use vptsne_engine::embedding::tsne::prepare::Prepared;
use vptsne_engine::embedding::tsne::{Joint, Layout};
use vptsne_engine::embedding::{Embedder, Projector};
use vptsne_engine::mapping::batches;
use vptsne_engine::mapping::expression::Source;
use vptsne_engine::{Matrix, Progress, Result, RowMajor, on_device};

pub fn start(name: &str, arguments: Robj, threads: usize) -> std::result::Result<Job, Failure> {
    let read = |mut fields| {
        let task = prepare(name, &mut fields)?;
        Fields::finish(fields).map(|()| task)
    };
    Job::start(
        Fields::of(&arguments).and_then(read).map_err(Failure::internal)?,
        arguments,
        threads,
    )
}

fn prepare(name: &str, arguments: &mut Fields) -> Read<Task> {
    Ok(match name {
        "gpus" => task(reports_to_r, |_| Ok(gpus())),
        "calibration_cells" => {
            take!(arguments; count, options: CellModelOptions);
            task(to_r, move |_| Ok(options.split(count).0))
        }
        "sample" => {
            take!(arguments; count, size, groups: Option<Vec<usize>>, least, seed);
            task(to_r, move |_| {
                Ok(sample::uniform(
                    count,
                    size,
                    groups.as_deref(),
                    least,
                    &mut random::seeded(seed),
                ))
            })
        }
        "fit_cell_model" => {
            take!(arguments; batches: Option<Vec<usize>>, options: CellModelOptions);
            let device = device(arguments)?;
            let fit = with_cells(arguments, move |cells, slots, progress| {
                let (batches, scale, mut effects) = (batches.as_deref(), options.scale, vec![]);
                let align = |preprocessor: &Preprocessor, training: &[usize], rng: &mut _| {
                    let source = Source::of_reference(preprocessor, scale, cells, slots);
                    let shifts;
                    (shifts, effects) = batches::align(
                        source,
                        batches.unwrap_or_default(),
                        training,
                        rng,
                        progress,
                    )?;
                    Ok(shifts)
                };
                let fitted = on_device!(device, |on| CellModel::fit(
                    on, cells, batches, align, &options, progress
                ))?;
                Ok((fitted, Arc::new(effects)))
            })?;
            task(
                |(fitted, effects): &(_, Arc<Vec<batches::BatchEffect>>)| {
                    let unstained =
                        to_r(&Vec::from_iter(effects.iter().map(|batch| &batch.unstained)));
                    let effects = handle_to_r(effects);
                    list!(fitted = to_r(fitted), effects = effects, unstained = unstained).into()
                },
                fit,
            )
        }
        "fit_embedder" => {
            take!(arguments; model, options, order: Option<Vec<usize>>);
            let (device, blocks) = (device(arguments)?, handles(arguments, "blocks")?);
            task(to_r, move |progress| {
                let mut features = matrix::stack(&blocks);
                if let Some(order) = order {
                    features = Cow::Owned(features.select_rows(&order));
                }
                on_device!(device, |on| Embedder::fit(on, &model, &features, options, progress))
            })
        }
        "preprocess" => {
            take!(arguments; preprocessor: Preprocessor);
            let apply = with_cells(arguments, move |cells, slots, progress| {
                preprocessor.apply(&preprocessor.reader(cells, slots), progress)
            })?;
            task(matrix_to_r, apply)
        }
        // Fits shifts for new batches, for a model in format 1.
        "align" => {
            take!(arguments; model: CellModel, features, batches: Vec<usize>);
            task(to_r, move |progress| model.alignment.extended(&features, &batches, progress))
        }
        // Moves features that a worker computed into the engine, as a block for `fit_embedder`.
        "hold" => {
            take!(arguments; features: Matrix);
            task(handle_to_r, |_| Ok(Arc::new(features)))
        }
        // Computes cells' features, and keeps them in the engine as a block for `fit_embedder`.
        "held_features" => {
            let features = query(arguments, |model, query, progress| {
                Ok(Arc::new(model.prepare(query, progress)?.features))
            })?;
            task(handle_to_r, features)
        }
        "projector" => {
            take!(arguments; embedder: Embedder);
            task(handle_to_r, |_| Ok(Arc::new(Projector::new(embedder))))
        }
        "answer" => {
            take!(arguments; questions: Vec<Question>);
            let (device, projector) = (device(arguments)?, arguments.raw("projector")?);
            let projector =
                (!projector.is_null()).then(|| handle::<Projector>(projector)).transpose()?;
            let answer = query(arguments, move |model, query, progress| {
                let prepared = model.prepare(query, progress)?;
                let features = &prepared.features;
                on_device!(device, |on| {
                    let answer = |question: &Question| {
                        Ok(match question {
                            Question::Features => Answer::Matrix(features.clone()),
                            Question::Latent => {
                                Answer::Matrix(model.encode(on, features, progress)?)
                            }
                            Question::Reconstruction => {
                                Answer::Matrix(model.reconstruct(on, features, progress)?)
                            }
                            Question::Score => {
                                Answer::Scores(model.score(on, query, &prepared, progress)?)
                            }
                            Question::Embedding => {
                                let projector =
                                    projector.as_ref().expect("it comes with this question");
                                Answer::Matrix(projector.project(on, model, features, progress)?)
                            }
                        })
                    };
                    questions.iter().map(answer).collect::<Result<Vec<_>>>()
                })
            })?;
            task(
                |answers: &Vec<Answer>| List::from_values(answers.iter().map(Answer::to_r)).into(),
                answer,
            )
        }
        "axes" => {
            take!(arguments; embedder, wanted: Vec<usize>);
            let axes = query(arguments, move |model, query, progress| {
                feature_axes(model, &embedder, query, &wanted, progress)
            })?;
            task(to_r, axes)
        }
        "simulate" => {
            take!(arguments; model: CellModel, count, seed);
            task(matrix_to_r, move |progress| {
                model.simulate(&Cpu, count, &mut random::seeded(seed), progress)
            })
        }
        "affinities_of_cells" => {
            take!(arguments; search, options);
            let device = device(arguments)?;
            let prepare = with_cells(arguments, move |cells, _, progress| {
                on_device!(device, |on| Prepared::from_cells(
                    on, cells, &search, &options, progress
                ))
            })?;
            task(prepared_to_r, prepare)
        }
        "affinities_of_graph" => {
            take!(arguments; neighbours, options);
            task(prepared_to_r, move |progress| {
                Prepared::from_neighbours(&neighbours, &options, progress)
            })
        }
        "layout" => {
            take!(arguments; layout: Layout, options);
            let affinities: Arc<Joint> = handle(arguments.raw("affinities")?)?;
            let device = device(arguments)?;
            task(to_r, move |progress| {
                on_device!(device, |on| layout.advance(on, &affinities, &options, progress))
            })
        }
        "quality" => {
            take!(arguments; preprocess, embedding, labels: Vec<usize>, k, probes);
            let judge = with_cells(arguments, move |cells, _, progress| {
                let rng = &mut random::seeded(0);
                let data = Preprocessor::fit_and_apply(cells, &preprocess, rng, progress)?;
                quality(&data, &embedding, &labels, k, probes, progress)
            })?;
            task(to_r, judge)
        }
        _ => return storage_tasks::prepare(name, arguments),
    })
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Question {
    Features,
    Latent,
    Reconstruction,
    Score,
    Embedding,
}

enum Answer {
    Matrix(Matrix),
    Scores(Scores),
}

impl Answer {
    fn to_r(&self) -> Robj {
        match self {
            Self::Matrix(matrix) => matrix_to_r(matrix),
            Self::Scores(scores) => to_r(scores),
        }
    }
}

/// Reads the arguments `model`, `batches` and `cells`, and returns `ask` bound to them.
fn query<T, Ask: FnOnce(&CellModel, &Query, &Progress) -> Result<T> + Send>(
    arguments: &mut Fields,
    ask: Ask,
) -> Read<impl FnOnce(&Progress) -> Result<T> + Send + use<T, Ask>> {
    take!(arguments; model: CellModel, batches: Option<Vec<usize>>);
    with_cells(arguments, move |cells, slots, progress| {
        let reader = model.preprocessor.reader(cells, slots);
        ask(&model, &Query { reader, batches: batches.as_deref() }, progress)
    })
}

fn prepared_to_r(prepared: &Prepared) -> Robj {
    list!(affinities = handle_to_r(&prepared.affinities), layout = to_r(&prepared.layout)).into()
}

fn reports_to_r(reports: &impl AsRef<[DeviceReport]>) -> Robj {
    #[derive(Serialize)]
    struct Report<'a> {
        name: &'a Option<String>,
        bytes: Option<usize>,
        fault: Option<Failure>,
    }
    to_r(&Vec::from_iter(reports.as_ref().iter().map(|DeviceReport { name, bytes, fault }| {
        Report { name, bytes: *bytes, fault: fault.as_ref().map(Failure::from) }
    })))
}
