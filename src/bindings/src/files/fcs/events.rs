//! Reads events as intensities, a few at a time, straight into the columns of a matrix.

use super::data_set::DataSet;
use super::read_at;
use crate::files::unreadable;
use serde::Deserialize;
use std::fs::File;
use vptsne_engine::compute::parallel;
use vptsne_engine::compute::simd;
use vptsne_engine::{Progress, Result};

/// The number of events that are decoded together, few enough that their bytes stay in cache.
pub const CHUNK: usize = 1024;
/// Wanted events up to this many bytes apart are fetched in one read, as a seek would save nothing.
const MAX_GAP: usize = 1 << 12;

/// What to read, and how to compensate it. Channels and events count from 1.
#[derive(Deserialize)]
pub struct Selection {
    /// The channel of each column, or 0 for a column of zeros.
    columns: Vec<usize>,
    /// The events to read, ascending, or `None` for all.
    rows: Option<Vec<usize>>,
    /// The channels to compensate, and the inverse of their spillover matrix, column by column.
    spilling: Vec<usize>,
    inverse: Vec<f64>,
}

impl Selection {
    /// Fills `out`, an R matrix with a row per event, stored column by column.
    pub fn read(
        &self,
        path: &str,
        set: &DataSet,
        out: &mut [f64],
        progress: &Progress,
    ) -> Result<()> {
        let count = self.rows.as_ref().map_or(set.events, Vec::len);
        let last = self.rows.iter().flatten().last().copied().unwrap_or(0);
        let is_absent = |&channel: &usize| channel > set.channels.len();
        let is_resized = out.len() != count * self.columns.len() || last > set.events;
        if is_resized || self.columns.iter().chain(&self.spilling).any(is_absent) {
            return Err(unreadable("it has changed since it was opened"));
        }
        let mut chunks = Vec::from_iter((0..count.div_ceil(CHUNK)).map(|_| vec![]));
        for column in out.chunks_mut(count.max(1)) {
            chunks.iter_mut().zip(column.chunks_mut(CHUNK)).for_each(|(all, part)| all.push(part));
        }
        let scratch = || (File::open(path), vec![], vec![]);
        let each = chunks.into_iter().enumerate();
        parallel::try_map_with(each, scratch, |(file, bytes, mixed), (number, columns)| {
            let (file, rows) = (
                file.as_ref().map_err(unreadable)?,
                number * CHUNK..count.min((number + 1) * CHUNK),
            );
            match &self.rows {
                Some(wanted) => gather(file, set, &wanted[rows], bytes)?,
                None => {
                    bytes.resize(rows.len() * set.stride, 0);
                    read_at(file, set.start + (rows.start * set.stride) as u64, bytes)?;
                }
            }
            self.decode(set, bytes, mixed, columns);
            progress.check()
        })
        .map(drop)
    }

    /// Decodes the events in `bytes` into `columns`. `mixed` is scratch space for the uncompensated
    /// intensities of the `spilling` channels.
    fn decode(&self, set: &DataSet, bytes: &[u8], mixed: &mut Vec<f64>, columns: Vec<&mut [f64]>) {
        let intensities = |number: usize, out: &mut [f64]| {
            let channel = &set.channels[number - 1];
            channel.decode(bytes, set.stride, out);
            channel.amplifier.scale(out);
        };
        let (count, size) = (bytes.len() / set.stride, self.spilling.len());
        mixed.resize(count * size, 0.0);
        self.spilling
            .iter()
            .zip(mixed.chunks_mut(count))
            .for_each(|(&at, out)| intensities(at, out));
        for (out, &number) in columns.into_iter().zip(&self.columns) {
            if let Some(at) = self.spilling.iter().position(|&channel| channel == number) {
                simd::dispatch(
                    #[inline(always)]
                    || combine(mixed, &self.inverse[at * size..], out),
                );
            } else if number > 0 {
                intensities(number, out);
            } else {
                out.fill(0.0);
            }
        }
    }
}

/// out = Σ weight · source, where the `sources` lie one after another.
#[inline(always)]
fn combine(sources: &[f64], weights: &[f64], out: &mut [f64]) {
    out.fill(0.0);
    for (source, &weight) in sources.chunks(out.len()).zip(weights).filter(|term| *term.1 != 0.0) {
        for (sum, x) in out.iter_mut().zip(source) {
            *sum += weight * x;
        }
    }
}

/// Reads the bytes of the events `rows` (ascending, from 1) into `out`, one after another.
fn gather(file: &File, set: &DataSet, rows: &[usize], out: &mut Vec<u8>) -> Result<()> {
    out.clear();
    for run in rows.chunk_by(|row, next| (next - row) * set.stride <= MAX_GAP) {
        let (first, before) = (run[0], out.len());
        out.resize(before + (run[run.len() - 1] + 1 - first) * set.stride, 0);
        read_at(file, set.start + ((first - 1) * set.stride) as u64, &mut out[before..])?;
        for (place, row) in run.iter().enumerate() {
            let from = before + (row - first) * set.stride;
            out.copy_within(from..from + set.stride, before + place * set.stride);
        }
        out.truncate(before + run.len() * set.stride);
    }
    Ok(())
}
