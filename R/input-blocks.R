# Going through cells a block at a time. A block is cells in memory, with its `rows` among all of
# them. Cells that are in memory already are one block, and are not copied.

# Cells in a form that the engine can go through cell by cell. This is done once for each call.
ready_cells <- function(cells, threads, call = caller_env()) {
  if (!is_source(cells$values)) {
    return(turned(cells, threads, call))
  }
  side <- 1 + cells$by_cell
  submatrices <- Filter(function(submatrix) length(submatrix$sides[[side]]$to) > 0, cells$values$submatrices)
  cells$values$submatrices <- lapply(submatrices, function(submatrix) {
    own <- submatrix$sides[[side]]$side
    by_feature <- isTRUE(submatrix$storage$along != own) && cells$n_features > 0
    submatrix$storage <- with_density(submatrix$storage, if (by_feature) 3 - own else own, call)
    if (by_feature) spill(submatrix, side, threads, call) else submatrix
  })
  cells
}

# A sparse matrix with a row per cell is copied, by cell and packed, which for counts takes a third
# of its room. Workers are sent the `original`.
turned <- function(cells, threads, call) {
  values <- cells$values
  if (cells$by_cell || !inherits(values, "dgCMatrix")) {
    return(cells)
  }
  by_feature <- engine_cells(new_cells(values, cells$arg, by_cell = TRUE))
  parts <- run_packing("turn", list(cells = by_feature), threads, call)
  with_values(cells, packed_cells(parts, cells$n_cells, cells$n_features))
}

with_values <- function(cells, packed) {
  cells$original <- cells$original %||% cells[c("values", "by_cell")]
  replace(cells, c("values", "by_cell", "view"), packed[c("values", "by_cell", "view")])
}

# The engine's own compact form, in `parts` that it holds or that are raw vectors.
packed_cells <- function(parts, n_cells, n_features) {
  new_cells(list(parts = parts, dim = c(n_features, n_cells)), "x", by_cell = TRUE)
}

# A copy with `width` features, to which `slots` takes the cells' own.
pack_cells <- function(cells, threads, call, slots = seq_len(width), width = cells$n_features,
                       conversion = NULL) {
  arguments <- list(cells = engine_cells(cells, slots), conversion = conversion)
  packed_cells(run_packing("pack", arguments, threads, call), cells$n_cells, width)
}

# `conversion` has the `slots` of the features that count, and the steps of the engine's
# `Conversion`. A source is converted as it is read.
convert_cells <- function(cells, conversion, threads, call) {
  cells$conversion <- conversion
  if (is_source(cells$values)) {
    return(cells)
  }
  names <- c("cofactor", "from", "to_counts", "total", "to")
  steps <- sapply(names, function(name) conversion[[name]], simplify = FALSE)
  if (!is.null(steps$cofactor)) steps$cofactor <- c(1, steps$cofactor)[conversion$slots + 1]
  own <- seq_len(cells$n_features) * (conversion$slots > 0)
  with_values(cells, pack_cells(cells, threads, call, own, conversion = steps))
}

# These of the cells in memory, with no copy.
view_of <- function(cells, positions) {
  own <- list(
    cells$rows[positions] %||% positions, cells$view[positions] %||% positions, length(positions),
    cells$cell_names[positions]
  )
  replace(cells, c("rows", "view", "n_cells", "cell_names"), own)
}

in_block <- function(values, block) {
  if (is.null(block$rows)) values else values[block$rows]
}

# A list of `work(block, ...)` for all the cells, or a source's `rows`. Its attribute `rows` has the
# blocks' own, which need not be in order. `call` is passed last.
map_blocks <- function(cells, work, ..., threads, workers = NULL, rows = NULL, call) {
  if (is.null(workers) && !is_source(cells$values)) {
    return(list(work(cells, ..., call)))
  }
  if (!is_source(cells$values)) {
    cells[c("values", "by_cell")] <- cells$original %||% cells[c("values", "by_cell")]
    cells$values <- whole_source(lazy_storage(cells$values))
  }
  plans <- plan_blocks(cells, rows, if (is.null(workers)) 1 else BiocParallel::bpnworkers(workers))
  results <- if (is.null(workers)) {
    with_progress(plans, "Reading cells", function(plan) {
      briefly(work(read_block(cells, plan, threads, call), ..., call), call)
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

# About the most values in a block.
block_values <- function() {
  delayed <- if (isNamespaceLoaded("DelayedArray")) DelayedArray::getAutoBlockLength("double")
  min(2^24, delayed, memory_limit() / 200)
}

# For each block, its `submatrix`, the `slices` there, and the `rows` that they are. There are at least
# `parts`, if there are cells enough.
plan_blocks <- function(cells, rows, parts) {
  plans <- lapply(seq_along(cells$values$submatrices), function(number) {
    submatrix <- cells$values$submatrices[[number]]
    own <- submatrix$sides[[1 + cells$by_cell]]
    wanted <- if (is.null(rows)) seq_along(own$to) else which(own$to %in% rows)
    wanted <- wanted[order(own$from[wanted])]
    # Every cell takes some room, however few its values.
    sizes <- pmax(slice_sizes(submatrix$storage, own$side, own$from[wanted]), 1)
    limit <- min(block_values(), sum(sizes) / parts)
    lapply(split(wanted, group_slices(sizes, limit, submatrix$storage$chunk[own$side])), function(at) {
      list(submatrix = number, slices = own$from[at], rows = as.integer(own$to[at]))
    })
  })
  plans <- unname(do.call(c, plans))
  if (length(plans) > 0) plans else list(list(rows = integer()))
}

# A group for each slice, of about `limit` values. A chunk that two shared would be read twice.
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
  own <- list(plan$rows, cells$cell_names[plan$rows], cells$feature_names, cells$arg)
  block[c("rows", "cell_names", "feature_names", "arg")] <- own
  if (is.null(cells$conversion)) block else convert_cells(block, cells$conversion, threads, call)
}

# A matrix with a row per cell, a vector, or a list of those, from each block's own.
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

# One element of each block's result, ready to be joined.
each_block <- function(parts, name) {
  structure(lapply(parts, `[[`, name), rows = attr(parts, "rows"))
}
