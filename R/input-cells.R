# Any accepted input becomes "cells": its `values`, which side of them the cells are on, and their
# names. The values are a base matrix or dgCMatrix, copied only to change its type; a source, which
# is read in blocks; or the engine's packed lines. Cells from a container also have `annotations`
# (its per-cell columns) and an `origin`. `aliases` are other names for the features, and `stated`
# is the kind of values, if the user gave one.

# If `x` is the path of a file with several matrices, one of the `wanted` kind is read. Of a
# cytometer's channels, the `features` are, or else the markers.
as_cells <- function(x, arg, by_cell = FALSE, call = caller_env(), wanted = NULL, features = NULL) {
  if (is_cytometry(x)) {
    cytometry_reference(x, arg, features, call)
  } else if (inherits(x, "vptsne_cells")) {
    x
  } else if (is_path(x)) {
    file_cells(x, arg, wanted, call)
  } else if (is_lazy(x) || is_source(x)) {
    source <- as_source(x, 2 - by_cell, arg, call)
    with_feature_table(new_cells(source, arg, by_cell), source$feature_table)
  } else {
    with_fcs_origin(new_cells(as_numeric_matrix(x, arg, call), arg, by_cell))
  }
}

# A whole matrix from `read_fcs()` knows its file and instrument.
with_fcs_origin <- function(cells) {
  origin <- attr(cells$values, "fcs", exact = TRUE)
  shape <- c(origin$files$events, length(origin$detectors))
  if (!identical(shape, as.numeric(c(cells$n_cells, cells$n_features)))) {
    return(cells)
  }
  # Such a matrix may differ from what its path gives by default, and must not be read again.
  cells$files <- cbind(origin$files, was_matrix = TRUE)
  with_instrument(cells, origin$instrument, origin$detectors)
}

new_cells <- function(values, arg, by_cell) {
  side <- if (by_cell) 2:1 else 1:2
  shape <- if (is.list(values)) values else list(dim = dim(values), dimnames = dimnames(values))
  structure(list(
    values = values,
    by_cell = by_cell,
    n_cells = as.integer(shape[["dim"]][side[1]]),
    n_features = as.integer(shape[["dim"]][side[2]]),
    cell_names = shape$dimnames[[side[1]]],
    feature_names = shape$dimnames[[side[2]]],
    arg = arg,
    view = NULL
  ), class = "vptsne_cells")
}

as_numeric_matrix <- function(x, arg, call) {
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
  if (!is.matrix(x) || !(is_plain_number(x) || is.logical(x) || is.raw(x))) {
    cli::cli_abort(c(
      "{.arg {arg}} must be a numeric matrix, sparse matrix, data frame or path, not
       {describe(x)}{if (is_delayed(x)) paste(' of type', DelayedArray::type(x)) else ''}.",
      i = if (is.character(x) && is.null(dim(x))) {
        "Give one path, or those of FCS files. Did a pattern in {.fn Sys.glob} match nothing?"
      } else {
        "Rows are cells and columns are features. Keep labels and ids out of the matrix."
      }
    ), call = call)
  }
  if (!is.numeric(x)) storage.mode(x) <- "integer"
  x
}

is_other_matrix <- function(x) {
  isS4(x) && !inherits(x, c("DelayedArray", "Matrix", "DataFrame")) && length(dim(x)) == 2 &&
    isNamespace(loadNamespace("Matrix")) && methods::canCoerce(x, "dgCMatrix")
}

as_sparse <- function(x) {
  Reduce(methods::as, c("CsparseMatrix", "generalMatrix", "dMatrix"), x)
}

plain_types <- c("double", "integer", "logical", "raw")

# bit64 stores its integers in the bits of doubles, which would be misread.
is_plain_number <- function(x) {
  is.numeric(x) && !inherits(x, "integer64")
}

# What validObject() checks, several times as fast.
is_sound <- function(x) {
  starts <- x@p
  arguments <- list(cells = engine_cells(new_cells(x, "x", TRUE)))
  length(starts) == ncol(x) + 1 && !anyNA(starts) && !is.unsorted(starts) && starts[1] == 0 &&
    all(starts[length(starts)] == c(length(x@i), length(x@x))) && is.double(x@x) &&
    run_engine("in_order", arguments, resolve_threads(NULL))
}

check_slots <- function(x, arg, call) {
  if (inherits(x, "dgCMatrix") && is_sound(x)) {
    return(invisible())
  }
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
engine_cells <- function(cells, slots = seq_len(cells$n_features)) {
  values <- cells$values
  storage <- if (isS4(values)) {
    list(values = values@x, starts = values@p, indices = values@i)
  } else {
    list(values = if (is.list(values)) values$parts else values, starts = NULL, indices = NULL)
  }
  c(storage, list(
    cells = (dim(values) %||% values$dim)[1 + cells$by_cell], by_cell = cells$by_cell,
    slots = as.vector(slots), subset = if (!is.null(cells$view)) cells$view - 1,
    zeros = attr(slots, "zeros")
  ))
}
