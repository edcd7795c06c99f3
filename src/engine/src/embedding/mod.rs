//! The map from a cell model's features to coordinates: fitting it, and placing cells with it.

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

/// A fitted map, as it is saved in a model.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Embedder {
    pub map: ParametricMap,
    /// If present, the prototypes place cells instead of the network, from the same inputs. Large
    /// maps have them by default.
    pub prototypes: Option<Prototypes>,
    /// Present if the map was refined. Cells are then placed by their nearest reference cells,
    /// instead of by the network.
    pub reference: Option<Reference>,
}

/// The part of an [`Embedder`] that places cells. Any search index is built once, and reused for
/// every block of cells.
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

    /// Returns the cells' coordinates, [cells, components].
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
