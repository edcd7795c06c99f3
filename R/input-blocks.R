# Going through cells a block at a time, here or on BiocParallel's workers. A block is cells in
# memory, with its `rows` among all of them. A matrix in memory is not copied, unless there are
# workers to share it.

is_delayed <- function(x) {
  isS4(x) && methods::is(x, "DelayedArray")
}

check_in_memory <- function(cells, call = caller_env()) {
  if (is_delayed(cells$values)) {
    cli::cli_abort(c(
      "{.arg {cells$arg}} must be in memory here, but its values are a DelayedArray.",
      i = "Read some cells' values with {.fn as.matrix} or {.code as(x, \"dgCMatrix\")}."
    ), call = call)
  }
}

check_workers <- function(workers, call) {
  if (!is.null(workers) && !(isS4(workers) && methods::is(workers, "BiocParallelParam"))) {
    abort_argument(workers, "a BiocParallel back end, like `SnowParam()`,", TRUE, "BPPARAM", call)
  }
}

in_block <- function(values, block) {
  if (is.null(block$rows)) values else values[block$rows]
}

# A list of `work(block, ...)`, in order.
map_blocks <- function(cells, work, ..., verbose = FALSE) {
  if (!is_delayed(cells$values)) {
    return(lapply(views_of(cells), work, ...))
  }
  spans <- block_spans(cells, 1)
  along <- if (verbose) cli::cli_progress_along(spans, "Reading cells") else seq_along(spans)
  lapply(along, function(i) work(read_block(cells, spans[[i]]), ...))
}

# The engine reads a sparse matrix cell by cell, so one with a row per cell has to be turned. A
# query with at most this many values is turned once. Any larger matrix is seen through views, and
# each task turns one view at a time, which keeps the copy small.
max_turned_values <- 2^24

turns_needed <- function(cells) {
  turned <- !cells$by_cell && inherits(cells$values, "dgCMatrix")
  if (turned) ceiling(length(cells$values@x) / max_turned_values) else 0
}

turned_if_small <- function(cells) {
  if (turns_needed(cells) == 1) cells[c("values", "by_cell")] <- list(Matrix::t(cells$values), TRUE)
  cells
}

# Blocks that share the `values`, of which each has only the rows in its `view`.
views_of <- function(cells, parts = turns_needed(cells)) {
  if (parts <= 1 || !is.null(cells$view)) {
    return(list(cells))
  }
  lapply(block_spans(cells, parts), function(span) view_of(cells, span[1]:span[2]))
}

view_of <- function(cells, rows) {
  own <- list(rows, rows, length(rows), cells$cell_names[rows])
  replace(cells, c("rows", "view", "n_cells", "cell_names"), own)
}

# A few of the cells, as one block.
some_cells <- function(cells, rows) {
  if (!is_delayed(cells$values)) {
    return(view_of(cells, rows))
  }
  size <- diff(block_spans(cells, 1)[[1]]) + 1
  parts <- if (length(rows) > 0) split(rows, (seq_along(rows) - 1) %/% size) else list(rows)
  blocks <- lapply(unname(parts), read_rows, cells = cells)
  values <- do.call(if (blocks[[1]]$by_cell) cbind else rbind, lapply(blocks, `[[`, "values"))
  replace(as_cells(values, cells$arg, blocks[[1]]$by_cell), "rows", list(rows))
}

# The same on workers, each of which reads its own blocks.
map_blocks_on <- function(workers, cells, work, ..., call) {
  spans <- block_spans(cells, BiocParallel::bpnworkers(workers))
  cells[c("annotations", "aliases")] <- NULL
  seeds <- if (is_delayed(cells$values)) DelayedArray::seedApply(cells$values, identity)
  packages <- unlist(lapply(c(list(cells$values), seeds), function(x) attr(class(x), "package")))
  job <- list(work = work, arguments = list(...), packages = setdiff(packages, ".GlobalEnv"))
  libraries <- unique(c(dirname(getNamespaceInfo("vptsne", "path")), .libPaths()))
  lost <- function(cause = NULL) {
    cli::cli_abort(c(
      "A worker of {.arg BPPARAM} failed or was lost, so there is no result.",
      i = "Check that workers have enough memory, and can load vptsne and open the data's files."
    ), parent = cause, call = call)
  }
  reports <- tryCatch(
    BiocParallel::bplapply(
      spans, start_worker, cells, serialize(list(report_block, job), NULL), libraries,
      BPPARAM = workers
    ),
    error = lost
  )
  spanned <- lapply(reports, function(report) if (is.list(report)) report$span)
  if (!identical(unname(spanned), spans)) lost()
  lapply(reports, function(report) {
    if (inherits(report$result, "error")) {
      rlang::cnd_signal(replace(report$result, "call", list(rlang::frame_call(call))))
    }
    report$result
  })
}

# A new process lacks the libraries that were added in this one. So nothing that it receives may
# refer to this package until they are set.
start_worker <- function(span, cells, task, libraries) {
  .libPaths(c(libraries, .libPaths()))
  task <- unserialize(task)
  task[[1]](span, cells, task[[2]])
}
environment(start_worker) <- baseenv()

# Our own errors come back as values, to be told from the loss of a worker.
report_block <- function(span, cells, job) {
  # A new process has the object, but not yet its classes' methods.
  lapply(job$packages, loadNamespace)
  block <- read_block(cells, span)
  result <- tryCatch(rlang::exec(job$work, block, !!!job$arguments), error = identity)
  list(span = span, result = result)
}

# Each block's first and last cell. There are at least `parts`, if there are cells enough.
block_spans <- function(cells, parts) {
  values <- cells$values
  size <- ceiling(cells$n_cells / parts)
  if (is_delayed(values)) {
    # A sparse block is taken to be an eighth full.
    room <- DelayedArray::getAutoBlockLength("double") * (1 + 7 * DelayedArray::is_sparse(values))
    size <- min(size, room %/% max(cells$n_features, 1))
    # A chunk on disk that two blocks share would be read twice.
    chunk <- DelayedArray::chunkdim(values)[1 + cells$by_cell] %||% 1
    if (size > chunk) size <- size %/% chunk * chunk
  }
  size <- max(size, 1)
  lapply(seq(1, max(cells$n_cells, 1), by = size), function(first) {
    c(first, min(first + size - 1, cells$n_cells))
  })
}

take_cells <- function(cells, rows) {
  if (cells$by_cell) cells$values[, rows, drop = FALSE] else cells$values[rows, , drop = FALSE]
}

read_block <- function(cells, span) {
  read_rows(cells, seq.int(as.integer(span[1]), length.out = diff(span) + 1))
}

read_rows <- function(cells, rows) {
  values <- take_cells(cells, rows)
  if (is_delayed(values)) {
    sparse <- DelayedArray::is_sparse(values) && length(values) > 0
    values <- if (sparse) methods::as(values, "dgCMatrix") else as.matrix(values)
  }
  block <- as_cells(values, cells$arg, cells$by_cell)
  block$rows <- rows
  if (is.null(cells$conversion)) block else convert_cells(block, cells$conversion)
}

# One pass that surveys all the values, and gathers the cells in `rows`.
scan_cells <- function(cells, rows, threads, verbose, call = caller_env()) {
  slots <- seq_len(cells$n_features)
  held <- 0
  parts <- map_blocks(cells, function(block) {
    survey <- survey_block(block, slots, cells$n_features, threads, call)
    kept <- if (is_delayed(cells$values)) keep_cells(block, which(block$rows %in% rows))
    held <<- held + length(kept$values)
    # Twelve bytes for each value, and as many again to join the parts.
    check_memory(24 * held, "The sample of cells", "Lower `training_spec(max_cells)`", call)
    list(survey = survey, kept = kept)
  }, verbose = verbose)
  list(
    survey = join_surveys(lapply(parts, `[[`, "survey")),
    gathered = gather_cells(cells, lapply(parts, `[[`, "kept"), slots)
  )
}

# Some of a block's cells, compressed cell by cell.
keep_cells <- function(block, positions) {
  values <- as_sparse(take_cells(block, positions))
  if (!block$by_cell) values <- Matrix::t(values)
  rows <- block$rows[positions]
  list(values = values@x, indices = values@i, lengths = diff(values@p), rows = rows)
}

# Cells in memory are lent as they are. Of others, the parts that were `kept` are joined.
gather_cells <- function(cells, kept, slots) {
  if (!is_delayed(cells$values)) {
    return(list(cells = engine_cells(cells, slots)))
  }
  joined <- function(name) unlist(lapply(kept, `[[`, name))
  rows <- joined("rows")
  list(rows = rows, cells = list(
    values = joined("values"), starts = c(0L, cumsum(joined("lengths"))),
    indices = joined("indices"), cells = length(rows), by_cell = TRUE, slots = as.vector(slots),
    subset = NULL, zeros = attr(slots, "zeros")
  ))
}

# These `rows` of the input, as the engine takes them.
gathered_cells <- function(gathered, rows) {
  if (!is.null(gathered$rows)) rows <- match(rows, gathered$rows)
  replace(gathered$cells, "subset", list(rows - 1))
}

# Sums that work in memory, and block by block on a DelayedArray.
sums_by <- function(values, side) {
  package <- asNamespace(if (is_delayed(values)) "DelayedArray" else "Matrix")
  unname(getExportedValue(package, c(row = "rowSums", column = "colSums")[[side]])(values))
}
