# Draws the sample of cells that a model learns from, and reads it into memory.

# The most non-zero values in a training sample: 2,000 each for 50,000 cells. Cells with more values
# are sampled in smaller numbers, which is tolerable because deeper cells are less noisy.
max_sample_values <- 1e8
# `max_sample_values` never shrinks a sample below this many cells.
min_sample_cells <- 5000

# The cells with the indices `rows`, in memory and in that order.
load_cells <- function(cells, rows, threads, call, workers = NULL) {
  if (!is_source(cells$values)) {
    return(view_of(cells, rows))
  }
  parts <- map_blocks(
    cells, keep_cells, NULL, threads, threads = threads, workers = workers, rows = rows, call = call
  )
  gathered_cells(join_kept(cells, parts), rows)
}

all_in_memory <- function(cells, threads, call) {
  if (!is_source(cells$values)) {
    return(cells)
  }
  bytes <- cells$n_cells * cell_size(cells, threads, call)$bytes
  check_memory(bytes, "Holding the cells", "Pass fewer cells", call)
  held <- load_cells(cells, seq_len(cells$n_cells), threads, call)
  with_values(cells, held)
}

# The packed `parts` and the `rows` of those of a block's cells that are in `rows`, or of all its
# cells if `rows` is NULL.
keep_cells <- function(block, rows, threads, call) {
  if (!is.null(rows)) block <- view_of(block, which(block$rows %in% rows))
  if (is.list(block$values) && is.null(block$view)) {
    return(list(parts = block$values$parts, rows = block$rows))
  }
  kept <- pack_cells(block, threads, call)
  list(parts = kept$values$parts, rows = block$rows)
}

# Joins the blocks' results from `keep_cells()` into one cells object in memory.
join_kept <- function(cells, kept) {
  rows <- unlist(lapply(kept, `[[`, "rows"))
  parts <- do.call(c, lapply(kept, `[[`, "parts"))
  joined <- packed_cells(parts, length(rows), cells$n_features)
  fields <- list(rows, cells$cell_names[rows], cells$feature_names, cells$arg)
  replace(joined, c("rows", "cell_names", "feature_names", "arg"), fields)
}

# Selects cells from those `gathered` in memory. `rows` are indices in the whole input.
gathered_cells <- function(gathered, rows) {
  view_of(gathered, if (is.null(gathered$rows)) rows else match(rows, gathered$rows))
}

# One pass that surveys all the values, and gathers the cells in `rows`.
scan_cells <- function(cells, rows, threads, workers, call = caller_env()) {
  on_disk <- is_source(cells$values)
  parts <- map_blocks(
    cells, scan_block, if (on_disk) rows, threads, threads = threads, workers = workers, call = call
  )
  list(
    survey = join_surveys(each_block(parts, "survey")),
    gathered = if (on_disk) join_kept(cells, each_block(parts, "kept")) else cells
  )
}

scan_block <- function(block, rows, threads, call) {
  list(
    survey = survey_block(block, seq_len(block$n_features), block$n_features, threads, call),
    kept = if (!is.null(rows)) keep_cells(block, rows, threads, call)
  )
}

# Estimates from a sample a cell's mean number of non-zero `values`, and the `bytes` that it takes
# when packed: 4 per count, and up to 12 per other value.
cell_size <- function(cells, threads, call = caller_env()) {
  sampled <- load_cells(cells, spaced_rows(cells$n_cells, 256), threads, call)
  survey <- survey_cells(sampled, seq_len(cells$n_features), cells$n_features, threads, call)
  values <- max(sum(survey$detected), 1)
  list(values = values, bytes = values * if (survey$whole && survey$negative == 0) 4 else 12)
}

# The number of cells to sample: `most`, or fewer if cells of this `size` (from `cell_size()`) would
# exceed this `share` of `max_sample_values`.
affordable_cells <- function(most, size, share = 1) {
  min(most, max(floor(share * max_sample_values / size$values), min_sample_cells))
}

# About `size` random indices out of `n`, ascending. Each of the `groups` is topped up to `least`
# cells, or to all that it has.
sample_rows <- function(n, size, groups, least, seed) {
  seed <- engine_seed(seed)
  arguments <- list(count = n, size = size, groups = groups, least = least, seed = seed)
  run_engine("sample", arguments, threads = 1) + 1
}
