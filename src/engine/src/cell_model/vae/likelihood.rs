//! The decoder's targets under each likelihood. The densities and their gradients are in the
//! backend.

use super::{Observations, Vae};
use crate::cell_model::preprocess::Reader;
use crate::compute::backend::{Backend, Likelihood, Observed, Rows, Table};
use crate::{Progress, Result};

impl Likelihood {
    pub(super) fn outputs(self, data: Observations) -> usize {
        if self == Self::Gaussian { data.features.ncols() } else { data.reader.width() }
    }

    /// The starting value of a learned spread: a negative binomial's size θ, or a Gaussian's
    /// standard deviation.
    pub(super) fn initial_spread(self) -> f32 {
        if self == Self::NegativeBinomial { 2.0 } else { 0.3 }
    }
}

/// The encoder's inputs and the decoder's targets for all cells.
pub(super) struct Tables<'a, B: Backend> {
    pub features: Table<'a, B>,
    /// The selected input values, untransformed. `None` if the targets are the features.
    values: Option<Table<'a, B>>,
    /// Log library sizes, for the negative binomial only.
    log_libraries: Option<Table<'a, B>>,
}

impl<'a, B: Backend> Tables<'a, B> {
    /// `reads` is about how many rows will be gathered in all. It decides whether a table is worth
    /// holding on the device.
    pub fn new(
        backend: &'a B,
        likelihood: Likelihood,
        data: Observations<'a>,
        reads: usize,
        progress: &Progress,
    ) -> Result<Self> {
        let values = || Table::new(backend, Values(data.reader), reads, progress);
        let libraries = || Table::new(backend, LogLibraries(data.reader), reads, progress);
        Ok(Self {
            features: Table::new(backend, data.features, reads, progress)?,
            values: (likelihood != Likelihood::Gaussian).then(values).transpose()?,
            log_libraries: (likelihood == Likelihood::NegativeBinomial)
                .then(libraries)
                .transpose()?,
        })
    }
}

struct Values<'a>(&'a Reader<'a>);

impl Rows for Values<'_> {
    fn shape(&self) -> (usize, usize) {
        (self.0.cells.count(), self.0.width())
    }

    fn read(&self, cells: &[usize], out: &mut [f32]) {
        self.0.read_raw(cells, out);
    }
}

struct LogLibraries<'a>(&'a Reader<'a>);

impl Rows for LogLibraries<'_> {
    fn shape(&self) -> (usize, usize) {
        (self.0.cells.count(), 1)
    }

    fn read(&self, cells: &[usize], out: &mut [f32]) {
        for (log, library) in out.iter_mut().zip(self.0.libraries(cells)) {
            *log = library.max(1.0).ln() as f32;
        }
    }
}

/// The decoder's targets for one block of cells, on the device.
pub(super) struct Targets<B: Backend> {
    likelihood: Likelihood,
    spread: std::ops::Range<usize>,
    rows: usize,
    values: B::Buffer,
    log_library: B::Buffer,
}

impl<B: Backend> Targets<B> {
    pub fn new(backend: &B, vae: &Vae, capacity: usize) -> Self {
        let (values, log_library) =
            (backend.zeros(capacity * vae.outputs), backend.zeros(capacity));
        Self { likelihood: vae.likelihood, spread: vae.spread(), rows: 0, values, log_library }
    }

    pub fn load(&mut self, tables: &Tables<B>, cells: &[usize]) {
        self.rows = cells.len();
        tables.values.as_ref().unwrap_or(&tables.features).gather(cells, &mut self.values);
        if let Some(log_libraries) = &tables.log_libraries {
            log_libraries.gather(cells, &mut self.log_library);
        }
    }

    /// Pairs the loaded targets with the decoder's `prediction`, for the backend's likelihoods.
    pub fn against<'a>(
        &'a self,
        prediction: &'a B::Buffer,
        parameters: &'a B::Buffer,
    ) -> Observed<'a, B::Buffer> {
        let Self { likelihood, rows, values: ref target, ref log_library, .. } = *self;
        let spread = self.spread.clone();
        Observed { likelihood, rows, prediction, target, log_library, parameters, spread }
    }
}
