# Any accepted input becomes "cells": a base matrix, dgCMatrix or DelayedMatrix in `values`, which
# side of it the cells are on, and their names. The values are copied only to change their type.
# Cells from a container also have `annotations` (its per-cell columns) and an `origin`.

as_cells <- function(x, arg, by_cell = FALSE, call = caller_env()) {
  if (inherits(x, "vptsne_cells")) {
    return(x)
  }
  values <- as_numeric_matrix(x, arg, call)
  side <- if (by_cell) 2:1 else 1:2
  structure(list(
    values = values,
    by_cell = by_cell,
    n_cells = dim(values)[side[1]],
    n_features = dim(values)[side[2]],
    cell_names = dimnames(values)[[side[1]]],
    feature_names = dimnames(values)[[side[2]]],
    arg = arg
  ), class = "vptsne_cells")
}

# For functions that take neither a container nor a DelayedArray.
plain_cells <- function(x, instead, features, call) {
  if (!is.null(container_reader(x, call))) {
    cli::cli_abort(c(
      "{.arg x} must be a matrix or data frame, not {describe(x)}.", i = "Pass {instead}."
    ), call = call)
  }
  cells <- as_cells(x, "x", call = call)
  check_in_memory(cells, call)
  check_no_id_columns(x, "x", features, call)
  check_size(cells, call)
  cells
}

as_numeric_matrix <- function(x, arg, call) {
  if (is_delayed(x) && length(dim(x)) == 2 && DelayedArray::type(x) %in% plain_types) {
    return(x)
  }
  if (inherits(x, "DataFrame")) x <- as.data.frame(x, optional = TRUE)
  if (is.data.frame(x)) {
    check_columns(x, arg, call)
    x <- as.matrix(x)
  } else if (methods::is(x, "Matrix")) {
    check_slots(x, arg, call)
    if (methods::is(x, "sparseMatrix")) {
      return(as_sparse(x))
    }
    x <- as.matrix(x)
  } else if (is_other_matrix(x)) {
    return(methods::as(x, "dgCMatrix"))
  }
  if (!is.matrix(x) || !(is_plain_number(x) || is.logical(x))) {
    cli::cli_abort(c(
      "{.arg {arg}} must be a numeric matrix, sparse matrix or data frame, not
       {describe(x)}{if (is_delayed(x)) paste(' of type', DelayedArray::type(x)) else ''}.",
      i = "Rows are cells and columns are features. Keep labels and ids out of the matrix."
    ), call = call)
  }
  if (is.logical(x)) storage.mode(x) <- "integer"
  x
}

# Such as SparseArray's and BPCells', which are read into memory.
is_other_matrix <- function(x) {
  isS4(x) && !is_delayed(x) && length(dim(x)) == 2 && isNamespace(loadNamespace("Matrix")) &&
    methods::canCoerce(x, "dgCMatrix")
}

as_sparse <- function(x) {
  Reduce(methods::as, c("CsparseMatrix", "generalMatrix", "dMatrix"), x)
}

plain_types <- c("double", "integer", "logical")

# bit64 stores its integers in the bits of doubles, which would be misread.
is_plain_number <- function(x) {
  is.numeric(x) && !inherits(x, "integer64")
}

check_slots <- function(x, arg, call) {
  validity <- methods::validObject(x, test = TRUE)
  if (is.character(validity)) {
    cli::cli_abort(c(
      "{.arg {arg}} is a damaged matrix: {validity[1]}.",
      i = "Build it again, for example with {.fn Matrix::sparseMatrix}."
    ), call = call)
  }
}

# `slots` gives each feature its position among the model's, or 0 if the model has no use for it.
# Its attribute `zeros` has those of the model's that are absent, and count as zero.
engine_cells <- function(cells, slots = seq_len(cells$n_features), subset = NULL) {
  values <- cells$values
  storage <- if (is.matrix(values)) {
    list(values = values, starts = NULL, indices = NULL)
  } else {
    list(values = values@x, starts = values@p, indices = values@i)
  }
  if (!is.null(cells$view)) {
    subset <- (if (is.null(subset)) cells$view else cells$view[subset + 1]) - 1
  }
  stored <- dim(values)[1 + cells$by_cell]
  c(storage, list(
    cells = stored, by_cell = cells$by_cell, slots = as.vector(slots), subset = subset,
    zeros = attr(slots, "zeros")
  ))
}
