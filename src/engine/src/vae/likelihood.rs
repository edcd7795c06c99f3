//! What the decoder's output stands for. The densities and their gradients are in the backend.

use super::Observations;
use crate::backend::Backend;
use crate::preprocess::LIBRARY_SIZE;
use crate::random::{self, Rng};
use crate::simd::math;
use rand::RngExt;
use rand_distr::{Gamma, Poisson};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Likelihood {
    /// Of the preprocessed features.
    Gaussian,
    /// Of the selected input values, which lie in [0, 1].
    Bernoulli,
    /// Of the selected genes' counts, given the cell's library size.
    NegativeBinomial,
}

impl Likelihood {
    pub(super) fn outputs(self, data: Observations) -> usize {
        if self == Self::Gaussian { data.features.cols } else { data.reader.width() }
    }

    /// Where a learned spread starts: a standard deviation, or a size θ.
    pub(super) fn initial_spread(self) -> f32 {
        if self == Self::NegativeBinomial { 2.0 } else { 0.3 }
    }

    /// Turns one cell's decoder output into the mean of p(x|z). Counts get the standard library.
    pub(super) fn mean(self, prediction: &mut [f32]) {
        let values = prediction.iter_mut();
        match self {
            Self::Gaussian => {}
            Self::Bernoulli => values.for_each(|x| *x = math::sigmoid(*x)),
            Self::NegativeBinomial => {
                values.for_each(|x| *x = LIBRARY_SIZE as f32 * math::exp(x.min(0.0)))
            }
        }
    }

    /// Turns that mean into a draw from p(x|z).
    pub(super) fn draw(self, mean: &mut [f32], log_spread: &[f32], rng: &mut Rng) {
        for (x, spread) in mean.iter_mut().zip(log_spread.iter().map(|log| log.exp())) {
            *x = match self {
                Self::Gaussian => *x + spread * random::normal(rng),
                Self::Bernoulli => f32::from(rng.random::<f32>() < *x),
                // Either distribution refuses a mean of zero, whose only draw is zero.
                Self::NegativeBinomial => {
                    let rate =
                        Gamma::new(spread, *x / spread).map_or(0.0, |gamma| rng.sample(gamma));
                    Poisson::new(rate).map_or(0.0, |poisson| rng.sample(poisson))
                }
            };
        }
    }
}

/// What the decoder is to predict for some cells, on the device.
pub(super) struct Targets<B: Backend> {
    likelihood: Likelihood,
    host: Vec<f32>,
    libraries: Vec<f64>,
    pub values: B::Buffer,
    pub log_library: B::Buffer,
}

impl<B: Backend> Targets<B> {
    pub fn new(backend: &B, likelihood: Likelihood, rows: usize, outputs: usize) -> Self {
        let (values, log_library) = (backend.zeros(rows * outputs), backend.zeros(rows));
        Self {
            likelihood,
            host: vec![0.0; rows * outputs],
            libraries: vec![0.0; rows],
            values,
            log_library,
        }
    }

    pub fn load(&mut self, backend: &B, data: Observations, cells: &[usize]) {
        if self.likelihood == Likelihood::Gaussian {
            data.features.gather(cells, &mut self.host);
        } else {
            data.reader.read_raw(cells, &mut self.host);
        }
        backend.upload(&self.host, &mut self.values);

        if self.likelihood == Likelihood::NegativeBinomial {
            data.reader.read_libraries(cells, &mut self.libraries);
            for (log, library) in self.host.iter_mut().zip(&self.libraries) {
                *log = library.max(1.0).ln() as f32;
            }
            backend.upload(&self.host[..cells.len()], &mut self.log_library);
        }
    }
}
