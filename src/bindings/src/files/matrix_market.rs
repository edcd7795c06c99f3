//! Reads a sparse matrix in Matrix Market text format, as Cell Ranger writes it, gzipped or not.

use super::unreadable;
use flate2::bufread::MultiGzDecoder;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::str::FromStr;
use vptsne_engine::{Progress, Result};

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// A sparse matrix's entries. Rows and columns count from 1.
pub struct Triplets {
    pub shape: [i32; 2],
    pub rows: Vec<i32>,
    pub columns: Vec<i32>,
    pub values: Vec<f64>,
}

pub fn read(path: &str, progress: &Progress) -> Result<Triplets> {
    let mut file = BufReader::new(File::open(path).map_err(unreadable)?);
    if file.fill_buf().map_err(unreadable)?.starts_with(&GZIP_MAGIC) {
        parse(BufReader::new(MultiGzDecoder::new(file)), progress)
    } else {
        parse(file, progress)
    }
}

fn parse(mut text: impl BufRead, progress: &Progress) -> Result<Triplets> {
    let mut line = String::new();
    let mut advance = |line: &mut String| {
        line.clear();
        let damaged = |cause| unreadable(format!("it is truncated or damaged ({cause})"));
        text.read_line(line).map(|bytes| bytes > 0).map_err(damaged)
    };
    advance(&mut line)?;
    let banner = line.to_lowercase();
    if !matches!(
        banner.split_whitespace().collect::<Vec<_>>()[..],
        ["%%matrixmarket", "matrix", "coordinate", "integer" | "real" | "double", "general"]
    ) {
        return Err(unreadable("it is not a general, sparse Matrix Market matrix of numbers"));
    }
    while advance(&mut line)? && (line.starts_with('%') || line.trim().is_empty()) {}
    let (shape, count) = fields::<usize>(&line).ok_or_else(|| unreadable("it gives no size"))?;

    // The declared count may be false, so no memory is reserved from it.
    let mut matrix = Triplets { shape, rows: vec![], columns: vec![], values: vec![] };
    while advance(&mut line)? {
        let number = matrix.values.len() + 1;
        match fields(&line) {
            Some((at, value)) if (0..2).all(|side| (1..=shape[side]).contains(&at[side])) => {
                matrix.rows.push(at[0]);
                matrix.columns.push(at[1]);
                matrix.values.push(value);
            }
            _ if line.trim().is_empty() => {}
            _ => return Err(unreadable(format!("entry {number} is truncated or damaged"))),
        }
        if number % 4096 == 0 {
            progress.check()?;
        }
    }
    match matrix.values.len() {
        found if found == count => Ok(matrix),
        found => {
            Err(unreadable(format!("it is truncated or damaged: it has {found} of {count} values")))
        }
    }
}

/// Parses a line of three numbers: the shape and the count of entries, or two indices and a value.
fn fields<Third: FromStr>(line: &str) -> Option<([i32; 2], Third)> {
    let mut fields = line.split_ascii_whitespace();
    let mut index = || fields.next()?.parse().ok().filter(|&at: &i32| at >= 0);
    Some(([index()?, index()?], fields.next()?.parse().ok()?))
}
