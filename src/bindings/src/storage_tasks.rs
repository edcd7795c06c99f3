//! The tasks that look at cells' values, or move them from one form of storage to another.

use crate::arguments::{take, task, with_cells};
use crate::file_tasks;
use crate::files::unreadable;
use crate::from_r::{Fields, Read};
use crate::held::Held;
use crate::job::Task;
use crate::to_r::to_r;
use std::fs::{self, File};
use std::io::Write;
use vptsne_engine::cell_model::preprocess::packed::{self, Packed, SparseVector};
use vptsne_engine::cell_model::preprocess::{
    Cells, Conversion, Reader, Storage, Summary, Survey, Transform, copy,
};

pub fn prepare(name: &str, arguments: &mut Fields) -> Read<Task> {
    Ok(match name {
        "survey" => {
            take!(arguments; width);
            let survey = with_cells(arguments, move |cells, slots, progress| {
                Survey::of(cells, slots, width, progress)
            })?;
            task(to_r, survey)
        }
        "summary" => {
            take!(arguments; question);
            let summarise = with_cells(arguments, move |cells, slots, progress| {
                Summary::of(cells, slots, &question, progress)
            })?;
            task(to_r, summarise)
        }
        "moments" => {
            take!(arguments; transform: Transform, selected: Vec<usize>);
            let moments = with_cells(arguments, move |cells, slots, progress| {
                let all = Vec::from_iter(0..cells.count());
                Reader::new(cells, slots, &transform, &selected).moments(&all, progress)
            })?;
            task(to_r, moments)
        }
        // Whether each vector of a sparse matrix has ascending indices within range.
        "in_order" => {
            let check = with_cells(arguments, |cells, _, _| {
                Ok(packed::in_order(vectors_of(cells), cells.features))
            })?;
            task(to_r, check)
        }
        "pack" => {
            take!(arguments; conversion: Option<Conversion>);
            let pack = with_cells(arguments, move |cells, slots, progress| {
                copy(cells, slots, conversion.as_ref(), progress).map(Held::new)
            })?;
            task(Held::to_r, pack)
        }
        // Transposes a sparse matrix into packed vectors.
        "turn" => {
            let turn = with_cells(arguments, move |cells, _, progress| {
                packed::transpose(vectors_of(cells), 0..cells.features, progress).map(Held::new)
            })?;
            task(Held::to_r, turn)
        }
        // Here each vector is a feature. Its values for each run of `size` cells are appended to
        // that run's file. Returns whether all writes succeeded.
        "spill" => {
            take!(arguments; size, files: Vec<String>);
            let spill = with_cells(arguments, move |cells, _, progress| {
                let parts =
                    packed::split_by_index(vectors_of(cells), cells.features, size, progress)?;
                let append = |(path, part): (&String, &Packed)| {
                    let mut file = File::options().append(true).create(true).open(path)?;
                    file.write_all(bytemuck::cast_slice(part))
                };
                Ok(files.iter().zip(&parts).try_for_each(append).is_ok())
            })?;
            task(to_r, spill)
        }
        // Reads one spilled file, and transposes its cells `first..end` into a vector per cell.
        "read_spilled" => {
            take!(arguments; file: String, first, end);
            task(Held::to_r, move |progress| {
                let words = bytemuck::pod_collect_to_vec(&fs::read(file).map_err(unreadable)?);
                packed::transpose(
                    &Vec::from_iter(SparseVector::unpack(&words)),
                    first..end,
                    progress,
                )
                .map(Held::new)
            })
        }
        _ => return file_tasks::prepare(name, arguments),
    })
}

fn vectors_of<'a>(cells: &'a Cells) -> &'a [SparseVector<'a>] {
    let Storage::Sparse(vectors) = &cells.storage else { panic!("the matrix must be sparse") };
    vectors
}
