//! Artefacts, which are set aside before they can shape anything. The limits for single cells are
//! conventions of quality control, set leniently. `bench/artefacts.R` measures those for doublets.

pub mod cells;
pub mod doublets;
mod unstained;

use super::States;
use super::expression::Expression;
use crate::{Progress, Result};
use doublets::Doublets;
use serde::{Deserialize, Serialize};

/// The artefacts that show only beside the rest of the sample. Those that a cell shows by itself,
/// which [`cells`] finds, have been set aside already.
#[derive(Deserialize, Serialize)]
pub struct Screen {
    /// Positions among the reference's markers.
    pub unstained: Vec<usize>,
    doublets: Option<Doublets>,
}

impl Screen {
    /// Also takes the doublets and the unstained markers out of the `cells`.
    pub fn fit(states: &States, cells: &mut Expression, progress: &Progress) -> Result<Self> {
        if !states.scale.has_rates() {
            let screen =
                Self { unstained: unstained::find(states, cells, progress)?, doublets: None };
            screen.apply(cells);
            return Ok(screen);
        }
        let (doublets, is_doublet) = Doublets::fit(states, cells, progress)?;
        // A sample must be learned from something.
        if is_doublet.contains(&false) {
            cells.retain(&Vec::from_iter(is_doublet.iter().map(|is| !is)));
        }
        Ok(Self { unstained: vec![], doublets: Some(doublets) })
    }

    /// Takes the unstained markers out of the cells, and says which of those are doublets.
    pub fn apply(&self, cells: &mut Expression) -> Vec<bool> {
        if !self.unstained.is_empty() {
            self.unstained.iter().for_each(|&marker| cells.present[marker] = false);
            let is_stained = |entry: &(u32, f32)| cells.present[entry.0 as usize];
            cells.rows.iter_mut().for_each(|row| row.retain(is_stained));
        }
        self.doublets.as_ref().map_or(vec![false; cells.count()], |known| known.among(cells))
    }
}
