//! Quality control: artefacts are set aside before they can affect the fit. The limits for single
//! cells are the usual conventions, set leniently. `bench/artefacts.R` measures the limits for
//! doublets.

pub mod cells;
pub mod doublets;
mod unstained;

use super::States;
use super::expression::Expression;
use crate::{Progress, Result};
use doublets::Doublets;
use serde::{Deserialize, Serialize};

/// The artefacts that can only be found from the whole sample: unstained markers and doublets. The
/// cells that [`cells`] rejects have been set aside already.
#[derive(Deserialize, Serialize)]
pub struct Screen {
    /// The unstained markers, as indices among the reference's features.
    pub unstained: Vec<usize>,
    doublets: Option<Doublets>,
}

impl Screen {
    /// Fits the screen, and removes the doublets and the unstained markers from the `cells`.
    pub fn fit(states: &States, cells: &mut Expression, progress: &Progress) -> Result<Self> {
        if !states.scale.has_rates() {
            let screen =
                Self { unstained: unstained::find(states, cells, progress)?, doublets: None };
            screen.apply(cells);
            return Ok(screen);
        }
        let (doublets, is_doublet) = Doublets::fit(states, cells, progress)?;
        // If every cell is called a doublet, all are kept, since the fit needs at least one.
        if is_doublet.contains(&false) {
            cells.retain(&Vec::from_iter(is_doublet.iter().map(|is| !is)));
        }
        Ok(Self { unstained: vec![], doublets: Some(doublets) })
    }

    /// Removes the unstained markers from the `cells`, and returns whether each cell is a doublet.
    pub fn apply(&self, cells: &mut Expression) -> Vec<bool> {
        cells.remove_markers(&self.unstained);
        self.doublets.as_ref().map_or(vec![false; cells.count()], |fitted| fitted.detect(cells))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mapping::fixtures::*;

    /// How many of 400 singlets, and of 40 cells with these means, are called doublets.
    fn doublets(mean: impl Fn(usize) -> f32) -> (usize, usize) {
        let make = |seed| {
            let mean =
                |cell, gene| if cell < 400 { mean_count(cell % 4, gene) } else { mean(gene) };
            genes(440, seed, |cell, gene| mean(cell, gene) * lab_factor(gene))
        };
        let mut cells = make(2);
        let screen = Screen::fit(&gene_states(), &mut cells, &Progress::default()).unwrap();
        let count = |calls: &[bool]| calls.iter().filter(|&&is| is).count();
        assert_eq!(cells.count() + count(&screen.apply(&mut make(2))), 440);
        let others = screen.apply(&mut make(3));
        (count(&others[..400]), count(&others[400..]))
    }

    #[test]
    fn sums_of_two_types_are_doublets_and_types_between_them_are_not() {
        let sum = |gene| mean_count(0, gene) + mean_count(1, gene);
        assert_eq!(doublets(sum), (0, 40));
        // One has the counts of a single cell. The other has only half of the first type's markers.
        assert_eq!(doublets(|gene| sum(gene) / 2.0), (0, 0));
        assert_eq!(doublets(|gene| if gene < MARKER_GENES / 2 { 0.2 } else { sum(gene) }), (0, 0));
    }

    #[test]
    fn a_dark_channel_is_unstained_only_if_its_cells_are_there() {
        let states = states(&panel(&types(3000, 6), 1, |_, x| x), &types(3000, 6));
        let unstained = |kinds| {
            let mut cells =
                panel(&types(600, kinds), 2, |marker, x| if marker == 11 { x.min(0.5) } else { x });
            let screen = Screen::fit(&states, &mut cells, &Progress::default()).unwrap();
            assert_eq!(cells.rows[0].len(), MARKERS - screen.unstained.len());
            screen.unstained
        };
        assert_eq!((unstained(6), unstained(5)), (vec![11], vec![]));
    }
}
