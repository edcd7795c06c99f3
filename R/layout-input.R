# What tsne_layout() takes: `cells`, `distances`, or a graph's `index` and `distance`. Each comes with
# `n_cells`, `cell_names` and a `checksum`.

layout_input <- function(x, given, threads, call = caller_env()) {
  if (!inherits(x, "dist") && !(is.list(x) && !is.object(x))) {
    return(cells_input(x, threads, call))
  }
  for (name in intersect(given, search_arguments)) {
    cli::cli_abort(c(
      "{.arg {name}} is for finding neighbours among cells, but {.arg x} gives them already.",
      i = "Leave it out."
    ), call = call)
  }
  input <- if (inherits(x, "dist")) distances_input(x, call) else graph_input(x, call)
  check_size(list(n_cells = input$n_cells, n_features = 1, arg = "x"), call)
  c(input, checksum = .Call(wrap__data_checksum, x))
}

cells_input <- function(x, threads, call) {
  cells <- plain_cells(x, "its principal components, or fit it with `refine = TRUE`", call)
  profile <- profile_values(cells, seq_len(cells$n_features), threads, call)
  values <- cells$values
  if (is.matrix(values) && nrow(values) == ncol(values) && all(diag(values) == 0) &&
    profile$largest > 0 && all(values[1, ] == values[, 1]) && isSymmetric(unname(values))) {
    cli::cli_warn(c(
      "{.arg x} looks like a matrix of distances, but is read as cells and their features.",
      i = "Pass {.code as.dist(x)} to use it as distances."
    ))
  }
  checksum <- .Call(wrap__data_checksum, engine_cells(cells))
  c(cells[c("n_cells", "cell_names")], list(cells = cells, profile = profile, checksum = checksum))
}

check_distances <- function(distances, call) {
  if (!are_within(distances, 0, 1e100)) {
    cli::cli_abort(c(
      "{.arg x} has distances that are missing, negative or infinite.",
      i = "Replace them, or remove their cells."
    ), call = call)
  }
}

distances_input <- function(x, call) {
  n <- attr(x, "Size")
  if (!are_whole(n, 0, Inf) || !isTRUE(length(x) == n * (n - 1) / 2)) {
    abort_argument(x, "an intact `dist` object", FALSE, "x", call)
  }
  check_distances(x, call)
  list(n_cells = n, cell_names = attr(x, "Labels"), distances = x)
}

graph_input <- function(x, call) {
  # Whichever order they come in, the distances are the one that is named so, or else the second.
  parts <- x[order(grepl("dist", rlang::names2(x), ignore.case = TRUE))]
  if (length(parts) != 2 || !all(vapply(parts, is.matrix, NA)) ||
    !identical(dim(parts[[1]]), dim(parts[[2]])) || !are_whole(parts[[1]], 1, nrow(parts[[1]]))) {
    cli::cli_abort(c(
      "{.arg x} is a list, but not a neighbour graph.",
      i = "A graph is two matrices of one shape with a row per cell: its neighbours' row numbers,
           from 1, and their distances."
    ), call = call)
  }
  check_distances(parts[[2]], call)
  # Each row is sorted, with the cell itself last. If any row has it, all lose their last.
  itself <- parts[[1]] == row(parts[[1]])
  kept <- seq_len(ncol(itself) - max(rowSums(itself), 0))
  sorted <- order(row(itself), itself, parts[[2]])
  arrange <- function(part) matrix(part[sorted], nrow(part), byrow = TRUE)[, kept, drop = FALSE]
  list(
    n_cells = nrow(itself), cell_names = rownames(parts[[1]]),
    index = arrange(parts[[1]]), distance = arrange(parts[[2]])
  )
}

# The k nearest of each cell, as the engine takes them.
nearest_of <- function(input, k) {
  if (is.null(input$index)) input[c("index", "distance")] <- nearest_in(input$distances, k)
  distance <- input$distance[, seq_len(k), drop = FALSE]
  list(
    indices = t(input$index[, seq_len(k), drop = FALSE]) - 1,
    # Only ratios matter, and the engine's numbers have a smaller range.
    squared_distances = (distance / max(distance, 1e-300))^2
  )
}

# A row at a time, since the full matrix would be twice the size of the `dist`.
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
