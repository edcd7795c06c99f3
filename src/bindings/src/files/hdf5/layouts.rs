//! Where Cell Ranger, AnnData and MuData keep their matrices, and the annotations of each.

use super::{length, numbers, open};
use crate::files::unreadable;
use hdf5_reader::{Datatype, Hdf5File, group::Group};
use serde::Serialize;
use vptsne_engine::Result;

/// About this many of a matrix's first values are read to judge whether it holds counts.
const FIRST_VALUES: usize = 50_000;

/// One of a file's matrices of cells by features.
#[derive(Serialize)]
pub struct Candidate {
    group: String,
    /// Whether the matrix's first values are all whole, and whether any is negative.
    whole: bool,
    negative: bool,
}

#[derive(Serialize)]
pub struct Layout {
    /// The numbers of features and of cells.
    shape: Vec<usize>,
    /// Whether each cell's values are contiguous, as opposed to each feature's.
    by_cell: bool,
    /// The offset of each sparse vector among the values, and the end of the last. `None` for a
    /// dense matrix.
    pointers: Option<Vec<f64>>,
    /// The paths of the annotation columns. The first path in each list is that of the names.
    feature_columns: Vec<String>,
    cell_columns: Vec<String>,
}

/// Lists the file's matrices, with those likeliest to be unprocessed first.
pub fn matrices(path: &str) -> Result<Vec<Candidate>> {
    let file = open(path)?;
    let modalities = members(&file, "mod");
    let is_rna =
        |name: &&String| matches!(&*name.to_lowercase(), "rna" | "gex" | "gene_expression");
    let width =
        |name: &&String| shape_of(&file, &format!("mod/{name}/X")).map_or(0, |shape| shape.0[0]);
    let modality = modalities.iter().find(is_rna).or_else(|| modalities.iter().max_by_key(width));
    let root = modality.map_or(String::new(), |name| format!("mod/{name}/"));

    let mut layers = members(&file, &format!("{root}layers"));
    layers.retain(|name| name.to_lowercase().contains("count") || name == "raw");
    layers.sort_by_key(|name| name != "counts");
    let mut groups = Vec::from_iter(layers.iter().map(|name| format!("{root}layers/{name}")));
    groups.extend(["raw/X", "raw.X", "X"].map(|name| format!("{root}{name}")));
    groups.extend(members(&file, "").into_iter().filter(|name| is_cell_ranger(&file, name)));

    let mut found = vec![];
    for group in groups {
        let stored = file.dataset(&format!("{group}/data")).or_else(|_| file.dataset(&group));
        if let Ok(values) = stored {
            let row = values.shape().get(1).map_or(1, |&width| width.max(1) as usize);
            let first = numbers::<f64>(
                &values,
                0..length(&values).min(FIRST_VALUES.next_multiple_of(row)),
            )?;
            let whole = first.iter().all(|x| x.is_nan() || x.fract() == 0.0);
            found.push(Candidate { group, whole, negative: first.iter().any(|&x| x < 0.0) });
        }
    }
    if found.is_empty() {
        return Err(unreadable("it has no matrix of Cell Ranger, AnnData or MuData"));
    }
    Ok(found)
}

pub fn layout(path: &str, group: &str) -> Result<Layout> {
    let (file, group) = (open(path)?, group.trim_matches('/'));
    let (shape, by_cell) = shape_of(&file, group)
        .filter(|(shape, _)| shape.iter().all(|&size| i32::try_from(size).is_ok()))
        .ok_or_else(|| unreadable(format!("the shape of {group} is missing or damaged")))?;
    let pointers = file.group(group).is_ok().then(|| {
        let dataset = |name| file.dataset(&format!("{group}/{name}")).map_err(unreadable);
        let (array, count) = (dataset("indptr")?, length(&dataset("data")?) as f64);
        let pointers =
            numbers::<f64>(&array, 0..length(&array).min(shape[usize::from(by_cell)] + 2))?;
        let are_valid = pointers.len() == shape[usize::from(by_cell)] + 1
            && pointers.is_sorted()
            && pointers.iter().all(|at| (0.0..=count).contains(at));
        are_valid.then_some(pointers).ok_or_else(|| unreadable("its index pointers are damaged"))
    });
    let (feature_columns, cell_columns) = annotations(&file, group);
    let pointers = pointers.transpose()?;
    Ok(Layout { shape: shape.into(), by_cell, pointers, feature_columns, cell_columns })
}

fn is_cell_ranger(file: &Hdf5File, group: &str) -> bool {
    file.dataset(&format!("{group}/shape")).is_ok()
        && file.dataset(&format!("{group}/indptr")).is_ok()
}

/// The numbers of features and of cells, and whether each cell's values lie together.
fn shape_of(file: &Hdf5File, name: &str) -> Option<([usize; 2], bool)> {
    if let Ok(dense) = file.dataset(name) {
        let &[cells, features] = dense.shape() else { return None };
        return Some(([features as usize, cells as usize], true));
    }
    if is_cell_ranger(file, name) {
        let shape = numbers::<f64>(&file.dataset(&format!("{name}/shape")).ok()?, 0..2).ok()?;
        return Some(([shape[0] as usize, shape[1] as usize], true));
    }
    let group = file.group(name).ok()?;
    let either = |names: [&str; 2]| names.into_iter().find_map(|name| group.attribute(name).ok());
    let shape = either(["shape", "h5sparse_shape"])?;
    let narrow = || shape.read_1d::<i32>().map(|sizes| sizes.into_iter().map(i64::from).collect());
    let [cells, features] = shape.read_1d::<i64>().or_else(|_| narrow()).ok()?[..] else {
        return None;
    };
    let format = either(["encoding-type", "h5sparse_format"])?.read_string().ok()?;
    Some(([features as usize, cells as usize], format.starts_with("csr")))
}

/// The paths of the feature annotations and of the cell annotations of the matrix in `group`.
fn annotations(file: &Hdf5File, group: &str) -> (Vec<String>, Vec<String>) {
    if is_cell_ranger(file, group) {
        let within = |names: &[&str]| {
            let paths = names.iter().map(|name| format!("{group}/{name}"));
            Vec::from_iter(paths.filter(|path| file.dataset(path).is_ok()))
        };
        // `gene_names` and `genes` are the names used before Cell Ranger 3.
        let features =
            ["features/name", "features/id", "features/feature_type", "gene_names", "genes"];
        return (within(&features), within(&["barcodes"]));
    }
    let Some(stem) = group.find("layers/").map(|at| &group[..at]).or(group.strip_suffix('X'))
    else {
        return (vec![], vec![]);
    };
    // The matrix in `raw` has features of its own, but shares the cells of the group above it.
    let above = |raw| stem.strip_suffix(raw).filter(|root| root.is_empty() || root.ends_with('/'));
    let root = above("raw/").or(above("raw.")).filter(|&root| root != "mod/").unwrap_or(stem);
    let mut cells = table(file, &format!("{root}obs"));
    // MuData's top-level `obs` also applies to a modality that has all the cells in the same order.
    // `obsmap` has each cell's row in the modality, from 1.
    let obsmap =
        root.strip_prefix("mod/").and_then(|name| file.dataset(&format!("obsmap/{name}")).ok());
    let rows = obsmap.and_then(|obsmap| numbers::<f64>(&obsmap, 0..length(&obsmap)).ok());
    if rows.is_some_and(|rows| (1..).zip(rows).all(|(at, row)| f64::from(at) == row)) {
        cells.extend(table(file, "obs").into_iter().skip(1));
    }
    (table(file, &format!("{stem}var")), cells)
}

/// The paths of a table's columns, with its index first.
fn table(file: &Hdf5File, name: &str) -> Vec<String> {
    let mut columns = members(file, name);
    if let Ok(Datatype::Compound { fields, .. }) = file.dataset(name).map(|set| set.dtype().clone())
    {
        columns = Vec::from_iter(fields.into_iter().map(|field| field.name));
    }
    let marked = |group: Group| group.attribute("_index").ok()?.read_string().ok();
    let index = file.group(name).ok().and_then(marked);
    let is_index = |column: &String| match &index {
        Some(index) => column == index,
        None => column.trim_start_matches('_') == "index",
    };
    if !columns.iter().any(is_index) {
        return vec![];
    }
    columns.retain(|column| column != "__categories");
    columns.sort_by_key(|column| !is_index(column));
    Vec::from_iter(columns.iter().map(|column| format!("{name}/{column}")))
}

/// The names in a group, sorted, or none if there is no such group.
fn members(file: &Hdf5File, group: &str) -> Vec<String> {
    let (groups, arrays) =
        file.group(group).and_then(|group| group.member_names()).unwrap_or_default();
    let mut names = [groups, arrays].concat();
    names.sort();
    names
}
