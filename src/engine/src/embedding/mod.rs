//! From a cell model's features to coordinates.

mod fit;
pub mod parametric;
pub mod prototypes;
pub mod refine;
pub mod starting_layout;
pub mod subsample;
pub mod tsne;

pub use fit::{EmbedderOptions, FittedEmbedder};

use crate::cell_model::CellModel;
use crate::cell_model::vae::Tap;
use crate::compute::backend::Backend;
use crate::embedding::parametric::ParametricMap;
use crate::embedding::prototypes::Prototypes;
use crate::embedding::refine::Reference;
use crate::graph::neighbours::Index;
use crate::{Matrix, Progress, Result};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Embedder {
    pub map: ParametricMap,
    /// Present in a large map. They then place cells, from the same inputs as the network.
    pub prototypes: Option<Prototypes>,
    /// Present if the map was refined. It then places cells instead of the network.
    pub reference: Option<Reference>,
}

/// An embedder that is ready for any number of blocks of cells.
pub enum Projector {
    Network(ParametricMap),
    Prototypes(Tap, Prototypes),
    Neighbours(Reference, Box<Index>),
}

impl Projector {
    pub fn new(Embedder { map, prototypes, reference }: Embedder) -> Self {
        match (reference, prototypes) {
            (Some(reference), _) => {
                let index = Box::new(reference.index());
                Self::Neighbours(reference, index)
            }
            (None, Some(prototypes)) => Self::Prototypes(map.tap, prototypes),
            (None, None) => Self::Network(map),
        }
    }

    /// [cells, components]
    pub fn project<B: Backend>(
        &self,
        backend: &B,
        model: &CellModel,
        features: &Matrix,
        progress: &Progress,
    ) -> Result<Matrix> {
        match self {
            Self::Network(map) => map.project(backend, model.vae(), features, progress),
            Self::Prototypes(tap, prototypes) => {
                prototypes.project(backend, model.vae(), *tap, features, progress)
            }
            Self::Neighbours(reference, index) => {
                reference.place(index, features.clone(), progress)
            }
        }
    }
}
