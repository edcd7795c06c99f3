//! Helpers for defining a task: reading its arguments, and pairing its work with the conversion of
//! its result to R.

use crate::cells::lend;
use crate::from_r::{Fields, Read};
use crate::job::Task;
use extendr_api::prelude::{ExternalPtr, Robj};
use serde::de::{Error as _, value::Error};
use std::sync::Arc;
use vptsne_engine::cell_model::preprocess::{Cells, Slots};
use vptsne_engine::compute::backend::Device;
use vptsne_engine::{Progress, Result};

/// Binds each name to the argument of that name: `take!(arguments; k, labels: Vec<usize>)`.
macro_rules! take {
    ($arguments:expr; $($name:ident $(: $type:ty)?),*) => {
        $(let $name $(: $type)? = $arguments.take(stringify!($name))?;)*
    };
}
pub(crate) use take;

/// Builds a task. `work` runs on the job's thread, and `convert` afterwards on R's thread.
pub fn task<T: Send + 'static>(
    convert: impl FnOnce(&T) -> Robj + Send + 'static,
    work: impl FnOnce(&Progress) -> Result<T> + Send + 'static,
) -> Task {
    Box::new(|progress| {
        let value = work(progress)?;
        Ok(Box::new(move || convert(&value)))
    })
}

/// Borrows the matrix in the argument `cells`, and returns `work` bound to those cells.
#[allow(unsafe_code)]
pub fn with_cells<T, Work: FnOnce(&Cells, &Slots, &Progress) -> Result<T> + Send>(
    arguments: &mut Fields,
    work: Work,
) -> Read<impl FnOnce(&Progress) -> Result<T> + Send + use<T, Work>> {
    // SAFETY: the job holds the arguments until its thread has ended, and R copies a vector that a
    // list refers to before changing it. `held` outlives the cells.
    let (cells, slots, held) = unsafe { lend(&arguments.raw("cells")?) }?;
    Ok(move |progress: &Progress| {
        let result = work(&cells, &slots, progress);
        drop((cells, held));
        result
    })
}

pub fn device(arguments: &mut Fields) -> Read<Device> {
    Ok(arguments.take::<Option<usize>>("gpu")?.map_or(Device::Cpu, Device::Cuda))
}

/// Reads a handle: an opaque pointer to an engine value, which R holds between tasks. Handles are
/// never saved in a model.
pub fn handle<T: 'static>(value: Robj) -> Read<Arc<T>> {
    Ok(Arc::clone(&*ExternalPtr::<Arc<T>>::try_from(value).map_err(Error::custom)?))
}

pub fn handles<T: 'static>(arguments: &mut Fields, name: &'static str) -> Read<Vec<Arc<T>>> {
    Fields::of(&arguments.raw(name)?)?.into_values().map(handle).collect()
}

pub fn handle_to_r<T: 'static>(value: &Arc<T>) -> Robj {
    ExternalPtr::new(Arc::clone(value)).into()
}
