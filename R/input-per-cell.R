# Checks and orders the arguments that have a value for each cell: labels, batches, colours and
# coordinates.

# Returns a vector with an element per cell. `values` is such a vector, or the name of a container's
# column. A vector that is named by the cells is put in their order. Cells from FCS files may
# instead be given a value per file.
per_cell_values <- function(values, cells, arg, call) {
  if (is_per_file(values, cells)) {
    of_file <- per_cell_values(values, as_one_per_file(cells, values), arg, call)
    return(rep(of_file, cells$files$events))
  }
  if (rlang::is_string(values) && !is.null(cells$annotations)) {
    check_available(values, names(cells$annotations), "column", cells$arg, call)
    values <- cells$annotations[[values]]
  }
  if (!is.atomic(values) || length(values) != cells$n_cells) {
    requirement <- paste0(
      "a value for each of the ", big(cells$n_cells), " cells of `", cells$arg, "`",
      if (NROW(cells$files) > 1) paste(" or for each of its", nrow(cells$files), "files")
    )
    abort_argument(values, requirement, FALSE, arg, call)
  }
  unname(values[cell_order(names(values), cells, arg, call)])
}

# A named list of per-cell vectors, from one vector, from a list or data frame of vectors, or from
# the names of several of a container's columns.
per_cell_columns <- function(values, cells, arg, call) {
  if (is.null(values)) {
    return(list())
  }
  if (inherits(values, "DataFrame") || is.matrix(values)) values <- as.data.frame(values)
  if (is.data.frame(values) && is.character(attr(values, "row.names"))) {
    values <- lapply(values, stats::setNames, rownames(values))
  }
  are_names <- is.character(values) && !is.null(cells$annotations) &&
    (length(values) == 1 || length(values) != cells$n_cells)
  if (are_names && length(values) <= length(cells$annotations)) {
    values <- as.list(stats::setNames(nm = values))
  }
  if (!is.list(values) || length(values) == 0) values <- list(values)
  names <- rlang::names2(values)
  names(values) <- make.unique(ifelse(nzchar(names), names, as.character(seq_along(values))))
  lapply(values, per_cell_values, cells, arg, call)
}

# The indices that put values with these `names` in the cells' order. Names with duplicates are
# ignored: they are not cell names, but are left by a look-up such as `types[cluster]`.
cell_order <- function(names, cells, arg, call) {
  expected <- cells$cell_names
  unnamed <- is.null(names) || is.null(expected) || anyDuplicated(names) > 0
  if (unnamed || identical(names, make.unique(paste0(expected)))) {
    return(seq_len(cells$n_cells))
  }
  if (!setequal(names, expected)) {
    cli::cli_abort(c(
      "{.arg {arg}} is named, but not by the cells: it has {examples(setdiff(names, expected))}, and
       lacks {examples(setdiff(expected, names))}.",
      i = "Give it the cells' names, or if it is in their order use {.fn unname}."
    ), call = call)
  }
  match(expected, names)
}

# Checks coordinates that a user gave, and returns them as a plain matrix in the cells' order.
as_coordinates <- function(x, cells, n_components, arg, call, limit = 1e6) {
  if (is.data.frame(x)) {
    check_columns(x, arg, call)
    x <- as.matrix(x)
  }
  if (!is.matrix(x) || !is.numeric(x) || any(dim(x) != c(cells$n_cells, n_components))) {
    requirement <- paste("a", big(cells$n_cells), "by", n_components, "matrix of numbers")
    abort_argument(x, requirement, FALSE, arg, call)
  }
  values <- array(as.double(x), dim(x))
  bad <- which(is.na(values) | abs(values) > limit)[1]
  problem <- if (!is.na(bad)) {
    c("{.arg {arg}} has {values[bad]} in row {row(x)[bad]}.", i = "Keep it within {limit} of 0.")
  } else if (all(t(values) == values[1, ])) {
    c("{.arg {arg}} has all cells in one place.", i = "Spread them out.")
  }
  if (!is.null(problem)) cli::cli_abort(problem, call = call)
  values[cell_order(rownames(x), cells, arg, call), , drop = FALSE]
}
