//! A sample's batch *effect*: what a lab, a day or an instrument does to all its cells alike. Since
//! one effect applies to all cells, it cannot explain away one novel population among several.

mod curve;
pub mod genes;
pub mod markers;

use super::States;
use super::expression::{Columns, Expression, Row};
use crate::compute::parallel;
use crate::{Progress, Result};
use curve::Curve;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub enum Effect {
    None {},
    /// For each of the reference's genes, the rate in the sample divided by the rate that the
    /// reference would have measured.
    Factors {
        factors: Vec<f32>,
    },
    /// For each marker that is compared, the curve from its measured values to the reference's.
    Curves {
        curves: Vec<Curve>,
    },
}

impl Effect {
    pub fn remove(&self, cells: &mut Expression) {
        parallel::each(&mut cells.rows, |row| self.remove_from(row));
    }

    /// Corrects one cell. For genes, the cell's total rate stays the same.
    pub fn remove_from(&self, row: &mut Row) {
        match self {
            Self::None {} => {}
            Self::Factors { factors } => {
                let total = |row: &Row| row.iter().map(|entry| entry.1).sum::<f32>();
                let before = total(row);
                row.iter_mut().for_each(|(gene, rate)| *rate /= factors[*gene as usize]);
                let rescale = before / total(row);
                row.iter_mut().for_each(|(_, rate)| *rate *= rescale);
            }
            Self::Curves { curves } => {
                curve::raise_lowest(curves, row);
                row.iter_mut().zip(curves).for_each(|((_, x), curve)| *x = curve.corrected(*x));
            }
        }
    }
}

/// An effect as it is reported: how far it moves each feature's mean level. A marker's shift is in
/// multiples of its unit.
#[derive(Deserialize, Serialize)]
pub struct EffectSizes {
    features: Vec<usize>,
    shifts: Vec<f32>,
}

impl EffectSizes {
    /// `means` has the sample's mean row before and after the effect is removed.
    pub fn new(
        states: &States,
        features: &[usize],
        means: &[Row; 2],
        progress: &Progress,
    ) -> Result<Self> {
        let levels = Columns::new(features, states.width).dense(
            means,
            |x| states.scale.level(x),
            progress,
        )?;
        let levels = states.in_units(levels, features);
        Ok(Self { features: features.to_vec(), shifts: (&levels.row(0) - &levels.row(1)).to_vec() })
    }
}
