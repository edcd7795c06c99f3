# Processes cells a block at a time. A *block* is a cells object (see input-cells.R) that is in
# memory, and whose `rows` are its cells' indices in the whole input. An input that is already in
# memory is a single block, and is not copied.

# Returns the cells in a form that the engine can read one cell at a time, transposing whatever is
# stored by feature. This is done once per user's call.
ready_cells <- function(cells, threads, call = caller_env()) {
  if (!is_source(cells$values)) {
    return(transposed_to_cells(cells, threads, call))
  }
  cell_side <- 1 + cells$by_cell
  has_cells <- function(submatrix) length(submatrix$sides[[cell_side]]$to) > 0
  submatrices <- Filter(has_cells, cells$values$submatrices)
  cells$values$submatrices <- lapply(submatrices, function(submatrix) {
    stored_side <- submatrix$sides[[cell_side]]$side
    by_feature <- isTRUE(submatrix$storage$along != stored_side) && cells$n_features > 0
    submatrix$storage <- with_density(
      submatrix$storage, if (by_feature) 3 - stored_side else stored_side, call
    )
    if (by_feature) spill(submatrix, cell_side, threads, call) else submatrix
  })
  cells
}

# A dgCMatrix with a row per cell is stored by feature, so this returns a packed copy that is stored
# by cell. For counts the copy takes a third of the matrix's memory. Other cells are returned
# unchanged.
transposed_to_cells <- function(cells, threads, call) {
  values <- cells$values
  if (cells$by_cell || !inherits(values, "dgCMatrix")) {
    return(cells)
  }
  by_feature <- engine_cells(new_cells(values, cells$arg, by_cell = TRUE))
  parts <- run_packing("turn", list(cells = by_feature), threads, call)
  with_values(cells, packed_cells(parts, cells$n_cells, cells$n_features))
}

# Replaces the values of `cells` with those of `packed`. The first values are kept in `unpacked`,
# which is what workers are sent.
with_values <- function(cells, packed) {
  cells$unpacked <- cells$unpacked %||% cells[c("values", "by_cell")]
  replace(cells, c("values", "by_cell", "view"), packed[c("values", "by_cell", "view")])
}

# A cells object in the engine's compact sparse format. Each of the `parts` is a run of cells:
# either a handle to memory that the engine holds (see engine-held.R), or a raw vector.
packed_cells <- function(parts, n_cells, n_features) {
  new_cells(list(parts = parts, dim = c(n_features, n_cells)), "x", by_cell = TRUE)
}

# A packed copy of the cells, with `width` features. `slots` gives each input feature its position
# in the copy, or 0 to drop it.
pack_cells <- function(cells, threads, call, slots = seq_len(width), width = cells$n_features,
                       conversion = NULL) {
  arguments <- list(cells = engine_cells(cells, slots), conversion = conversion)
  packed_cells(run_packing("pack", arguments, threads, call), cells$n_cells, width)
}

# Converts the cells' values to another scale. `conversion` has the fields of the engine's
# `Conversion`, and `slots`: each feature's position in the model, or 0 to drop the feature. A
# source is converted later, as its blocks are read.
convert_cells <- function(cells, conversion, threads, call) {
  cells$conversion <- conversion
  if (is_source(cells$values)) {
    return(cells)
  }
  names <- c("cofactor", "from", "to_counts", "total", "to")
  steps <- sapply(names, function(name) conversion[[name]], simplify = FALSE)
  if (!is.null(steps$cofactor)) steps$cofactor <- c(1, steps$cofactor)[conversion$slots + 1]
  kept_slots <- seq_len(cells$n_features) * (conversion$slots > 0)
  with_values(cells, pack_cells(cells, threads, call, kept_slots, conversion = steps))
}

# The in-memory cells at these `positions`, without copying their values.
view_of <- function(cells, positions) {
  fields <- list(
    cells$rows[positions] %||% positions, cells$view[positions] %||% positions, length(positions),
    cells$cell_names[positions]
  )
  replace(cells, c("rows", "view", "n_cells", "cell_names"), fields)
}

# Subsets a vector with an element per cell of the whole input to the block's cells.
in_block <- function(values, block) {
  if (is.null(block$rows)) values else values[block$rows]
}

# Calls `work(block, ..., call)` on each block, and returns the list of results. For a source,
# `rows` restricts which cells are read. If the cells were split, the list's attribute `rows` has
# their indices in the order of the results, which need not be ascending.
map_blocks <- function(cells, work, ..., threads, workers = NULL, rows = NULL, call) {
  if (is.null(workers) && !is_source(cells$values)) {
    return(list(work(cells, ..., call)))
  }
  if (!is_source(cells$values)) {
    cells[c("values", "by_cell")] <- cells$unpacked %||% cells[c("values", "by_cell")]
    cells$values <- whole_source(lazy_storage(cells$values))
  }
  plans <- plan_blocks(cells, rows, if (is.null(workers)) 1 else BiocParallel::bpnworkers(workers))
  results <- if (is.null(workers)) {
    with_progress(plans, "Reading cells", function(plan) {
      with_packing_scope(work(read_block(cells, plan, threads, call), ..., call), call)
    })
  } else {
    job <- list(work = work, arguments = list(...), threads = threads)
    map_on_workers(workers, cells, plans, job, call)
  }
  structure(results, rows = unlist(lapply(plans, `[[`, "rows")))
}

# cli shows a bar only once the work has taken two seconds.
with_progress <- function(items, name, work) {
  shown <- length(items) > 1 && getOption("vptsne.progress", TRUE)
  if (shown) cli::cli_progress_bar(name, total = length(items))
  frame <- environment()
  lapply(unname(items), function(item) {
    result <- work(item)
    if (shown) cli::cli_progress_update(.envir = frame)
    result
  })
}

# The approximate limit on the number of values in a block.
block_values <- function() {
  delayed <- if (isNamespaceLoaded("DelayedArray")) DelayedArray::getAutoBlockLength("double")
  min(2^24, delayed, memory_limit() / 200)
}

# Divides a source's cells, or only those in `rows`, into blocks. Each block's plan has the index of
# its `submatrix`, the `slices` to read from that submatrix's storage, and the `rows` of the input
# that those slices are. There are at least `min_blocks` blocks, if there are enough cells.
plan_blocks <- function(cells, rows, min_blocks) {
  plans <- lapply(seq_along(cells$values$submatrices), function(number) {
    submatrix <- cells$values$submatrices[[number]]
    cell_map <- submatrix$sides[[1 + cells$by_cell]]
    wanted <- if (is.null(rows)) seq_along(cell_map$to) else which(cell_map$to %in% rows)
    wanted <- wanted[order(cell_map$from[wanted])]
    # Every cell takes some memory, however few values it has.
    sizes <- pmax(slice_sizes(submatrix$storage, cell_map$side, cell_map$from[wanted]), 1)
    limit <- min(block_values(), sum(sizes) / min_blocks)
    groups <- group_slices(sizes, limit, submatrix$storage$chunk[cell_map$side])
    lapply(split(wanted, groups), function(at) {
      list(submatrix = number, slices = cell_map$from[at], rows = as.integer(cell_map$to[at]))
    })
  })
  plans <- unname(do.call(c, plans))
  if (length(plans) > 0) plans else list(list(rows = integer()))
}

# A group number for each slice, such that a group has about `limit` values. Slices of equal size
# are grouped in multiples of the storage's `chunk`, because a chunk that two groups shared would be
# read twice.
group_slices <- function(sizes, limit, chunk) {
  if (any(sizes != sizes[1])) {
    return(as.integer(cumsum(sizes) %/% limit))
  }
  count <- max(ceiling(limit / max(sizes, 1)), 1)
  if (isTRUE(count > chunk)) count <- count %/% chunk * chunk
  as.integer((seq_along(sizes) - 1) %/% count)
}

read_block <- function(cells, plan, threads, call) {
  block <- packed_cells(list(), 0L, cells$n_features)
  if (length(plan$rows) > 0) {
    submatrix <- cells$values$submatrices[[plan$submatrix]]
    features <- submatrix$sides[[2 - cells$by_cell]]
    slots <- replace(integer(submatrix$storage$dim[features$side]), features$from, features$to)
    along <- 3 - features$side
    slices <- unique(plan$slices)
    block <- read_slices(submatrix$storage, along, slices, slots, cells$n_features, threads, call)
    if (length(slices) < length(plan$slices)) block <- view_of(block, match(plan$slices, slices))
    block$lacking <- submatrix$storage$lacking
  }
  fields <- list(plan$rows, cells$cell_names[plan$rows], cells$feature_names, cells$arg)
  block[c("rows", "cell_names", "feature_names", "arg")] <- fields
  if (is.null(cells$conversion)) block else convert_cells(block, cells$conversion, threads, call)
}

# Joins the blocks' results, and restores the input's order of cells. Each result is a matrix with a
# row per cell, a vector, or a list of such matrices and vectors.
join_blocks <- function(parts, rows = attr(parts, "rows")) {
  if (length(parts) == 1 && !is.unsorted(rows)) {
    parts[[1]]
  } else if (is.list(parts[[1]])) {
    lapply(do.call(Map, c(list(list), parts)), join_blocks, rows)
  } else {
    joined <- if (is.matrix(parts[[1]])) do.call(rbind, parts) else unlist(parts)
    if (!is.unsorted(rows)) {
      return(joined)
    }
    if (is.matrix(joined)) joined[order(rows), , drop = FALSE] else joined[order(rows)]
  }
}

# Extracts the element `name` from each block's result, keeping the `rows` that `join_blocks()`
# needs.
each_block <- function(parts, name) {
  structure(lapply(parts, `[[`, name), rows = attr(parts, "rows"))
}
