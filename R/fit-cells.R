# The cells of a fit: checking them, sampling those to learn from, and preprocessing all of them.

# Checks `x` and converts it to cells. A container is refused, with the advice in `instead`.
training_cells <- function(x, preprocess, values, instead, call, fewest = min_cells) {
  if (!is.null(container_reader(x, call))) {
    cli::cli_abort(c(
      "{.arg x} must be a matrix, data frame or path, not {describe(x)}.", i = instead
    ), call = call)
  }
  stated <- stated_kind(values, call = call)
  cells <- as_cells(x, "x", call = call, wanted = stated, features = preprocess$features)
  cells$stated <- stated
  check_no_id_columns(x, "x", preprocess$features, call)
  check_size(cells, fewest, call)
  without_other_types(cells, preprocess$features, call)
}

# Two samples of row numbers: `model` for the preprocessing and the VAE, and `summary` for the
# reference's states and label classifiers.
training_rows <- function(cells, max_cells, batches, labels, seed, threads, call = caller_env()) {
  size <- cell_size(cells, threads, call)
  count <- affordable_cells(min(max_cells, max_model_cells), size)
  min_per_batch <- clamp(count %/% (1 + max(batches, 0)), 50, 500)
  rows <- list(model = sample_rows(cells$n_cells, count, batches, min_per_batch, seed))
  rows$summary <- summary_rows(cells, rows$model, labels, size, seed)
  if (is_source(cells$values)) {
    bytes <- length(Reduce(union, rows)) * size$bytes
    check_memory(bytes, "The sample of cells", "Lower `training_spec(max_cells)`", call)
  }
  rows
}

# Every cell's preprocessed features, as `blocks` that stay in the engine. `order` has the indices,
# from 0, that put the blocks' cells in the input's order, or is NULL if they are in order.
held_features <- function(cells, model, batches, reading, call) {
  request <- list(
    model = model, batches = batches, threads = reading$threads, slots = seq_len(cells$n_features),
    questions = "features"
  )
  blocks <- map_blocks(
    cells, if (is.null(reading$workers)) hold_block else answer_block, request,
    threads = reading$threads, workers = reading$workers, call = call
  )
  rows <- attr(blocks, "rows")
  if (!is.null(reading$workers)) {
    blocks <- lapply(blocks, function(answers) run_engine("hold", list(features = answers[[1]]), 1))
  }
  list(blocks = blocks, order = if (is.unsorted(rows)) order(rows) - 1)
}

hold_block <- function(block, request, call) {
  run_engine("held_features", list(
    model = request$model, cells = engine_cells(block), batches = in_block(request$batches, block)
  ), request$threads, call = call)
}

check_size <- function(cells, fewest, call = caller_env()) {
  if (cells$n_cells < fewest || cells$n_features < 1) {
    cli::cli_abort(c(
      "{.arg {cells$arg}} has {cells$n_cells} cell{?s} and {cells$n_features} feature{?s}.",
      i = "A map needs at least {min_cells} cells and one feature. Bulk profiles of genes may be
           fewer, if they are given to {.fn vptsne} with {.arg labels}."
    ), call = call)
  }
}
