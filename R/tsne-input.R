# The input of tsne_layout(), as a list with `cells`, or `distances`, or a neighbour graph's `index`
# and `distance`. It also has `n_cells`, `cell_names`, and a `checksum` by which a resumed run
# recognises the same input.

layout_input <- function(x, given, preprocess, values, threads, call = caller_env()) {
  if (!inherits(x, "dist") && !(is.list(x) && !is.object(x))) {
    return(cells_input(x, preprocess, values, threads, call))
  }
  for (name in c(intersect(given, search_arguments), if (!identical(values, "auto")) "values")) {
    cli::cli_abort(c(
      "{.arg {name}} is for finding neighbours among cells, but {.arg x} gives them already.",
      i = "Leave it out."
    ), call = call)
  }
  input <- if (inherits(x, "dist")) distances_input(x, call) else graph_input(x, call)
  if (input$n_cells < min_cells) {
    cli::cli_abort(c(
      "{.arg x} has {input$n_cells} cell{?s}.", i = "A map needs at least {min_cells} cells."
    ), call = call)
  }
  c(input, checksum = data_checksum(x))
}

cells_input <- function(x, preprocess, values, threads, call) {
  preprocess <- as_spec(preprocess, "preprocess_spec", arg = "preprocess", call = call)
  instead <- "Pass its principal components, or fit it with `refine = TRUE`."
  given <- training_cells(x, preprocess, values, instead, call)
  cells <- all_in_memory(ready_cells(given, threads, call), threads, call)
  inspection <- inspect_cells(cells, preprocess, threads, call)
  on_disk <- is_source(given$values)
  fingerprint <- if (on_disk) inspection$amounts else Filter(Negate(is.null), engine_cells(given))
  checksum <- data_checksum(fingerprint)
  if (!on_disk && looks_pairwise(given$values)) {
    cli::cli_warn(c(
      "{.arg x} looks like distances or links between cells, but is read as cells by features.",
      i = "Pass {.code as.dist(x)} for distances, or two matrices for a graph."
    ))
  }
  c(
    cells[c("n_cells", "cell_names")],
    list(cells = cells, inspection = inspection, checksum = checksum)
  )
}

looks_pairwise <- function(values) {
  same_names <- !is.null(rownames(values)) && identical(rownames(values), colnames(values))
  same_names || (nrow(values) == ncol(values) && all(values[1, ] == values[, 1]) &&
    any(values[1, ] != 0) && Matrix::isSymmetric(unname(values)))
}

# `cell_of(i)` returns the cell that `distances[i]` is measured from, for the error message.
check_distances <- function(distances, cell_of, call) {
  bad <- if (!are_within(distances, 0, 1e100)) {
    match(TRUE, is.na(distances) | distances < 0 | distances > 1e100, nomatch = 1)
  }
  if (!is.null(bad)) {
    cli::cli_abort(c(
      "{.arg x} has a distance of {distances[bad]} from cell {cell_of(bad)}.",
      i = "None may be missing, negative or infinite. Replace them, or remove their cells."
    ), call = call)
  }
  if (length(distances) > 0 && max(distances) == 0) {
    abort_on_failure(list(failure = "no_variation"), call)
  }
}

distances_input <- function(x, call) {
  n <- attr(x, "Size")
  if (!are_whole(n, 0, Inf) || !isTRUE(length(x) == n * (n - 1) / 2)) {
    abort_argument(x, "an intact `dist` object", FALSE, "x", call)
  }
  check_distances(x, function(at) 1 + sum(cumsum(n - seq_len(n)) < at), call)
  list(n_cells = n, cell_names = attr(x, "Labels"), distances = x)
}

graph_input <- function(x, call) {
  # uwot wraps a graph in a list of its metrics.
  if (length(x) == 1 && is.list(x[[1]])) x <- x[[1]]
  # The distances are the matrix with "dist" in its name, or else the second one.
  parts <- x[order(grepl("dist", rlang::names2(x), ignore.case = TRUE))]
  if (length(parts) != 2 || !all(vapply(parts, is.matrix, NA)) ||
    !identical(dim(parts[[1]]), dim(parts[[2]]))) {
    cli::cli_abort(c(
      "{.arg x} is a list, but not a neighbour graph.",
      i = "A graph is two matrices of one shape with a row per cell: its neighbours' row numbers,
           from 1, and their distances."
    ), call = call)
  }
  if (!are_whole(parts[[1]], 1, nrow(parts[[1]]))) {
    cli::cli_abort(c(
      "{.arg x} is not a neighbour graph: its indices are not all from 1 to {nrow(parts[[1]])}.",
      i = "Give each cell a row, and add 1 to indices that count from 0."
    ), call = call)
  }
  check_distances(parts[[2]], function(at) row(parts[[2]])[at], call)
  steps <- diff(t(parts[[2]]))
  if (all(steps <= 0) && any(steps < 0)) {
    cli::cli_warn(c(
      "The distances in {.arg x} fall along every row, so they look like similarities.",
      i = "Pass distances: smaller must mean nearer."
    ))
  }
  # Each row is sorted by distance, with the cell itself last. If any row lists its own cell, every
  # row drops its last column, so that the rows stay equally long.
  itself <- parts[[1]] == row(parts[[1]])
  kept <- seq_len(ncol(itself) - max(rowSums(itself), 0))
  sorted <- order(row(itself), itself, parts[[2]], parts[[1]])
  arrange <- function(part) matrix(part[sorted], nrow(part), byrow = TRUE)[, kept, drop = FALSE]
  list(
    n_cells = nrow(itself), cell_names = rownames(parts[[1]]),
    index = arrange(parts[[1]]), distance = arrange(parts[[2]])
  )
}

# Each cell's `k` nearest neighbours, in the engine's form.
nearest_of <- function(input, k) {
  if (is.null(input$index)) input[c("index", "distance")] <- nearest_in(input$distances, k)
  distance <- input$distance[, seq_len(k), drop = FALSE]
  list(
    indices = t(input$index[, seq_len(k), drop = FALSE]) - 1,
    # Only ratios matter, and scaling keeps the squares within the engine's single precision.
    squared_distances = (distance / max(distance, 1e-300))^2
  )
}

# The indices and distances of each cell's `k` nearest in a `dist`. It reads a row at a time, since
# the full matrix would be twice the size.
nearest_in <- function(distances, k) {
  n <- attr(distances, "Size")
  # The distance between cells i < j is at starts[i] + j.
  starts <- c(0, cumsum(as.numeric(n - seq_len(n - 1)))) - seq_len(n)
  rows <- vapply(seq_len(n), function(i) {
    row <- c(distances[starts[seq_len(i - 1)] + i], Inf, distances[starts[i] + i + seq_len(n - i)])
    close <- which(row <= sort(row, partial = k)[k])
    nearest <- close[order(row[close])][seq_len(k)]
    c(nearest, row[nearest])
  }, numeric(2 * k))
  list(t(rows[seq_len(k), , drop = FALSE]), t(rows[-seq_len(k), , drop = FALSE]))
}

# Row numbers, from names, row numbers or flags.
cell_rows <- function(cells, input, arg = caller_arg(cells), call = caller_env()) {
  rows <- if (is.character(cells)) {
    match(cells, input$cell_names)
  } else if (is.logical(cells) && length(cells) == input$n_cells && !anyNA(cells)) {
    which(cells)
  } else {
    cells %||% numeric()
  }
  if (!are_whole(rows, 1, input$n_cells)) {
    abort_argument(cells, "names, row numbers or flags of cells in `x`", TRUE, arg, call)
  }
  as.numeric(rows)
}
