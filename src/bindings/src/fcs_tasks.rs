//! The tasks that read and write cytometers' files.

use crate::arguments::{take, task, with_cells};
use crate::files::fcs::channel::Amplifier;
use crate::files::fcs::{data_set::DataSet, events::Selection, write::Copy};
use crate::from_r::{Fields, Read};
use crate::job::Task;
use crate::to_r::to_r;
use crate::{mapping_tasks, vectors};
use extendr_api::prelude::{Robj, Strings, list};
use vptsne_engine::cell_model::preprocess::{Numbers, Storage};

pub fn prepare(name: &str, arguments: &mut Fields) -> Read<Task> {
    Ok(match name {
        "fcs_header" => {
            take!(arguments; file: String, dataset);
            task(header_to_r, move |_| Ok((DataSet::open(&file, dataset)?, DataSet::count(&file)?)))
        }
        "read_fcs" => {
            take!(arguments; file: String, dataset, selection: Selection);
            #[allow(unsafe_code)]
            // SAFETY: `out` comes straight from `blank_matrix()`, so R has not yet read or shared
            // it. The job holds the arguments until its thread has ended.
            let out = unsafe { vectors::to_fill(&arguments.raw("out")?) };
            task(to_r, move |progress| {
                selection.read(&file, &DataSet::open(&file, dataset)?, out, progress).map(|()| true)
            })
        }
        "write_fcs" => {
            take!(arguments; file: String, dataset, copy: Copy);
            let write = with_cells(arguments, move |added, _, progress| {
                let Storage::ByFeature(Numbers::Real(values)) = added.storage else {
                    panic!("the added channels must be a matrix of doubles")
                };
                let set = DataSet::open(&file, dataset)?;
                copy.write((&file, &set), values, added.features, progress)
            })?;
            task(|failure| list!(failure = to_r(failure)).into(), write)
        }
        _ => return mapping_tasks::prepare(name, arguments),
    })
}

fn header_to_r((set, datasets): &(DataSet, usize)) -> Robj {
    let pairs = || set.keywords.pairs.iter();
    let is_logarithmic = |amplifier| matches!(amplifier, Amplifier::Logarithmic { .. });
    list!(
        names = Strings::from_values(pairs().map(|pair| &pair.0)),
        values = Strings::from_values(pairs().map(|pair| &pair.1)),
        tops = Vec::from_iter(set.channels.iter().map(|channel| channel.top)),
        logarithmic =
            Vec::from_iter(set.channels.iter().map(|channel| is_logarithmic(channel.amplifier))),
        events = set.events as f64,
        undeclared = set.undeclared as f64,
        datasets = *datasets as f64
    )
    .into()
}
