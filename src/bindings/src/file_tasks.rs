//! The tasks that read HDF5 and Matrix Market files.

use crate::arguments::{take, task};
use crate::cells::as_slots;
use crate::fcs_tasks;
use crate::files::hdf5::columns::{self, Column};
use crate::files::hdf5::{layouts, selection::Selection};
use crate::files::matrix_market::{self, Triplets};
use crate::from_r::{Fields, Read};
use crate::held::Held;
use crate::job::Task;
use crate::to_r::to_r;
use extendr_api::prelude::{Robj, Strings, list};

pub fn prepare(name: &str, arguments: &mut Fields) -> Read<Task> {
    Ok(match name {
        "hdf5_matrices" => {
            take!(arguments; file: String);
            task(to_r, move |_| layouts::matrices(&file))
        }
        "hdf5_layout" => {
            take!(arguments; file: String, group: String);
            task(to_r, move |_| layouts::layout(&file, &group))
        }
        "hdf5_column" => {
            take!(arguments; file: String, column: String);
            task(column_to_r, move |_| columns::read(&file, &column))
        }
        "read_hdf5" => {
            take!(arguments; file: String, selection: Selection, slots);
            task(Held::to_r, move |progress| {
                selection.read(&file, &as_slots(slots), progress).map(Held::new)
            })
        }
        "read_matrix_market" => {
            take!(arguments; file: String);
            task(triplets_to_r, move |progress| matrix_market::read(&file, progress))
        }
        _ => return fcs_tasks::prepare(name, arguments),
    })
}

fn column_to_r(column: &Column) -> Robj {
    match column {
        Column::Numbers(numbers) => numbers.as_slice().into(),
        // R's text cannot hold a NUL.
        Column::Text(text) => {
            Strings::from_values(text.iter().map(|name| name.replace('\0', ""))).into()
        }
        Column::Coded { codes, levels } => {
            list!(codes = codes.as_slice(), levels = column_to_r(levels)).into()
        }
    }
}

fn triplets_to_r(matrix: &Triplets) -> Robj {
    let Triplets { shape, rows, columns, values } = matrix;
    list!(dims = &shape[..], i = rows.as_slice(), j = columns.as_slice(), x = values.as_slice())
        .into()
}
