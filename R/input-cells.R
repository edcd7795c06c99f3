# Turns any accepted input into a *cells* object: a list of the cells' and features' numbers and
# names, and these fields.
#
# * `values`: a base matrix or dgCMatrix, copied only to change its type; a source, which is read in
#   blocks (input-sources.R); or the engine's packed sparse vectors (input-blocks.R).
# * `by_cell`: TRUE if each column of `values` is a cell, and FALSE if each row is.
# * `view`: the indices of the cells of `values` that are in use, or NULL for all.
# * `arg`: the name of the user's argument, for messages.
# * `annotations` and `origin`: a container's per-cell columns, and where in it the values were.
# * `aliases`: alternative names for the features.
# * `stated`: the kind of values, if the user gave one (input-kind.R).
# * `hint`: the kind that the input's context suggests (see `kind_rules`).
# * `kept`: if only some of the input's features were read, their positions in the input, or for
#   cytometry the names or positions that the user asked for.

# If `x` is the path of a file with several matrices, one of the `wanted` kind is read. If `x` is
# cytometry data, the channels in `features` are read, or by default the marker channels.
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

# A matrix from `read_fcs()` has an attribute that names its file and instrument. This copies them
# to the cells, unless the matrix no longer has its original shape.
with_fcs_origin <- function(cells) {
  origin <- attr(cells$values, "fcs", exact = TRUE)
  shape <- c(origin$files$events, length(origin$detectors))
  if (!identical(shape, as.numeric(c(cells$n_cells, cells$n_features)))) {
    return(cells)
  }
  # The matrix may differ from a default reading of its file, so `was_matrix` forbids reading the
  # file again in its place.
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

# Whether `x` is an S4 matrix of another package, such as BPCells, that can be coerced to a
# dgCMatrix.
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

# Makes the checks of `validObject()` on a dgCMatrix, several times as fast.
is_valid_sparse <- function(x) {
  starts <- x@p
  arguments <- list(cells = engine_cells(new_cells(x, "x", TRUE)))
  length(starts) == ncol(x) + 1 && !anyNA(starts) && !is.unsorted(starts) && starts[1] == 0 &&
    all(starts[length(starts)] == c(length(x@i), length(x@x))) && is.double(x@x) &&
    run_engine("in_order", arguments, resolve_threads(NULL))
}

check_slots <- function(x, arg, call) {
  if (inherits(x, "dgCMatrix") && is_valid_sparse(x)) {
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

# Describes in-memory cells in the form that the engine's tasks take. `slots` gives each feature its
# position among the model's features, or 0 if the model does not use it. The attribute `zeros` of
# `slots` lists model features that the cells lack and that are to be read as zero.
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
