//! Reads a column of names or annotations, in each of the encodings that AnnData has used.

use super::{length, numbers, open};
use crate::files::unreadable;
use hdf5_reader::{Dataset, Datatype, H5Type, Hdf5File, dtype_element_size};
use vptsne_engine::Result;

pub enum Column {
    Numbers(Vec<f64>),
    Text(Vec<String>),
    /// A factor. Each code is a 0-based index into `levels`, or -1 for a missing value.
    Coded {
        codes: Vec<f64>,
        levels: Box<Column>,
    },
}

pub fn read(path: &str, column: &str) -> Result<Column> {
    let file = open(path)?;
    let (table, name) = column.rsplit_once('/').unwrap_or(("", column));
    let part = |part: &str| file.dataset(&format!("{column}/{part}"));
    if let (Ok(codes), Ok(levels)) = (part("codes"), part("categories")) {
        return coded(plain(&codes)?, plain(&levels)?);
    }
    if let (Ok(values), Ok(mask)) = (part("values"), part("mask")) {
        let code = |(at, missing)| if missing == 0 { at as f64 } else { -1.0 };
        let codes = (0..length(&values)).zip(mask.read_raw_bytes().map_err(unreadable)?).map(code);
        return coded(Column::Numbers(codes.collect()), plain(&values)?);
    }
    // Before AnnData 0.8 a factor's levels were stored apart from its codes, and before 0.7 a table
    // was one array of records.
    let (values, levels) = match file.dataset(table) {
        Ok(records) => (field(&records, name)?, format!("uns/{name}_categories")),
        _ => (plain(&dataset(&file, column)?)?, format!("{table}/__categories/{name}")),
    };
    match file.dataset(&levels) {
        Ok(levels) if matches!(values, Column::Numbers(_)) => coded(values, plain(&levels)?),
        _ => Ok(values),
    }
}

fn dataset(file: &Hdf5File, name: &str) -> Result<Dataset> {
    file.dataset(name).map_err(unreadable)
}

fn coded(codes: Column, levels: Column) -> Result<Column> {
    match codes {
        Column::Numbers(codes) => Ok(Column::Coded { codes, levels: Box::new(levels) }),
        _ => Err(unreadable("a factor's codes are not numbers")),
    }
}

/// Reads an array of numbers, logical values or strings as a column.
fn plain(dataset: &Dataset) -> Result<Column> {
    match dataset.dtype() {
        Datatype::FixedPoint { .. } | Datatype::FloatingPoint { .. } => {
            numbers(dataset, 0..length(dataset)).map(Column::Numbers)
        }
        // h5py writes a logical value as an enumeration of one byte.
        Datatype::Enum { .. } => {
            let word = |byte| if byte == 0 { "FALSE" } else { "TRUE" }.to_owned();
            let bytes = dataset.read_raw_bytes().map_err(unreadable)?;
            Ok(Column::Text(bytes.into_iter().map(word).collect()))
        }
        _ => dataset.read_strings().map(Column::Text).map_err(unreadable),
    }
}

/// One field of an array of records, if it is text of fixed width or a factor's codes.
fn field(records: &Dataset, name: &str) -> Result<Column> {
    let unknown = || unreadable(format!("its column {name} is of a kind that is not supported"));
    let Datatype::Compound { size, fields } = records.dtype() else { return Err(unknown()) };
    let field = fields.iter().find(|field| field.name == name).ok_or_else(unknown)?;
    let (kind, start) = (&field.datatype, field.byte_offset as usize);
    let span = start..start + dtype_element_size(kind).map_err(unreadable)?;
    if span.end > *size as usize || span.is_empty() {
        return Err(unknown());
    }
    let bytes = records.read_raw_bytes().map_err(unreadable)?;
    let values = bytes.chunks_exact(*size as usize).map(|record| &record[span.clone()]);
    let number = |bytes: &[u8]| match bytes.len() {
        1 => i8::from_bytes(bytes, kind).map(f64::from),
        2 => i16::from_bytes(bytes, kind).map(f64::from),
        4 => i32::from_bytes(bytes, kind).map(f64::from),
        _ => i64::from_bytes(bytes, kind).map(|x| x as f64),
    };
    match kind {
        Datatype::String { size: hdf5_reader::StringSize::Fixed(_), .. } => {
            Ok(Column::Text(values.map(|bytes| String::from_utf8_lossy(bytes).into()).collect()))
        }
        _ => values
            .map(|x| number(x).map_err(|_| unknown()))
            .collect::<Result<_>>()
            .map(Column::Numbers),
    }
}
