//! The data that minibatches are drawn from. It is copied to the device if rows will be read more
//! than once and there is room. Otherwise each minibatch's rows are sent as they are needed.

use super::Memory;
use crate::{Matrix, Progress, Result, RowMajor};

/// Values per upload when a table is copied.
const CHUNK: usize = 1 << 18;

/// Anything that can be read by rows.
pub trait Rows: Sync {
    fn shape(&self) -> (usize, usize);
    fn read(&self, rows: &[usize], out: &mut [f32]);
}

impl Rows for &Matrix {
    fn shape(&self) -> (usize, usize) {
        (self.nrows(), self.ncols())
    }

    fn read(&self, rows: &[usize], out: &mut [f32]) {
        self.gather(rows, out);
    }
}

pub struct Table<'a, B: Memory> {
    backend: &'a B,
    source: Box<dyn Rows + 'a>,
    /// The copy on the device, if one was made.
    resident: Option<B::Buffer>,
}

impl<'a, B: Memory> Table<'a, B> {
    /// `reads` is about how many rows will be gathered in all.
    pub fn new(
        backend: &'a B,
        source: impl Rows + 'a,
        reads: usize,
        progress: &Progress,
    ) -> Result<Self> {
        let (rows, cols) = source.shape();
        let hold = reads > rows && backend.should_hold(rows * cols);
        let mut resident = hold.then(|| backend.zeros(rows * cols));
        if let Some(resident) = &mut resident {
            for chunk in Vec::from_iter(0..rows).chunks(CHUNK.div_ceil(cols)) {
                let range = chunk[0] * cols..(chunk[0] + chunk.len()) * cols;
                backend.write(resident, range, |out| source.read(chunk, out));
                progress.check()?;
            }
        }
        Ok(Self { backend, source: Box::new(source), resident })
    }

    pub fn gather(&self, rows: &[usize], out: &mut B::Buffer) {
        let cols = self.source.shape().1;
        match &self.resident {
            Some(table) => self.backend.gather(table, cols, rows, out),
            None => {
                self.backend.write(out, 0..rows.len() * cols, |out| self.source.read(rows, out))
            }
        }
    }
}
