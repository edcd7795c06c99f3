//! The caller's matrix, borrowed in whatever layout it has.
//!
//! Every layout yields the same non-zero values in the same order along each cell and each
//! feature. All arithmetic is built on that, so the layout cannot change a result.

use super::packed::SparseVector;

pub struct Cells<'a> {
    /// The number of cells in `storage`, before any subsetting.
    pub stored: usize,
    /// Indices into the stored cells. If given, the matrix behaves as if it had only these cells.
    pub subset: Option<Vec<usize>>,
    pub features: usize,
    pub storage: Storage<'a>,
}

pub enum Storage<'a> {
    /// Dense, with each feature's values contiguous.
    ByFeature(Numbers<'a>),
    /// Dense, with each cell's values contiguous.
    ByCell(Numbers<'a>),
    /// One sparse vector per cell.
    Sparse(Vec<SparseVector<'a>>),
}

#[derive(Clone, Copy)]
pub enum Numbers<'a> {
    Real(&'a [f64]),
    /// `i32::MIN` is a missing value.
    Whole(&'a [i32]),
}

/// R's NA, which is one of the NaNs.
pub const MISSING: f64 = f64::from_bits(0x7ff8_0000_0000_07a2);

impl Numbers<'_> {
    #[inline(always)]
    fn get(self, at: usize) -> f64 {
        match self {
            Self::Real(values) => values[at],
            Self::Whole(values) if values[at] == i32::MIN => MISSING,
            Self::Whole(values) => values[at].into(),
        }
    }
}

/// For each of a matrix's features, its *slot*: the column that it is read into, or `None` to skip
/// it. Entries past the matrix's last feature stand for features that are zero in every cell.
pub type Slots = Vec<Option<u32>>;

impl Cells<'_> {
    pub fn count(&self) -> usize {
        self.subset.as_ref().map_or(self.stored, Vec::len)
    }

    /// Returns slots that keep every feature at its own index.
    pub fn all_slots(&self) -> Slots {
        (0..self.features as u32).map(Some).collect()
    }

    /// Calls `visit(position in cells, slot, value)` for each non-zero value of a feature that has
    /// a slot. Mark a long closure with `#[inline(always)]`: it is called from six places.
    #[inline(always)]
    pub fn visit(&self, cells: &[usize], slots: &Slots, mut visit: impl FnMut(usize, usize, f64)) {
        macro_rules! offer {
            ($row:expr, $slot:expr, $value:expr) => {
                if let (Some(slot), value) = ($slot, $value) {
                    if value != 0.0 {
                        visit($row, slot as usize, value);
                    }
                }
            };
        }
        let within = self
            .subset
            .as_ref()
            .map(|subset| Vec::from_iter(cells.iter().map(|&cell| subset[cell])));
        let cells = within.as_deref().unwrap_or(cells);
        let wanted =
            || slots[..self.features].iter().enumerate().filter(|(_, slot)| slot.is_some());
        match &self.storage {
            Storage::ByFeature(numbers) => {
                for (feature, &slot) in wanted() {
                    for (row, cell) in cells.iter().enumerate() {
                        offer!(row, slot, numbers.get(feature * self.stored + cell));
                    }
                }
            }
            Storage::ByCell(numbers) => {
                for (row, cell) in cells.iter().enumerate() {
                    for (feature, &slot) in wanted() {
                        offer!(row, slot, numbers.get(cell * self.features + feature));
                    }
                }
            }
            Storage::Sparse(vectors) => {
                for (row, &cell) in cells.iter().enumerate() {
                    vectors[cell].visit(
                        #[inline(always)]
                        |feature, x| offer!(row, slots[feature], x),
                    );
                }
            }
        }
    }
}
