# Shares blocks of cells among BiocParallel's workers. Each worker reads its blocks itself.

check_workers <- function(workers, call = caller_env()) {
  if (!is.null(workers) && !(isS4(workers) && methods::is(workers, "BiocParallelParam"))) {
    abort_argument(workers, "a BiocParallel back end, like `SnowParam()`,", TRUE, "BPPARAM", call)
  }
}

# Several workers have one thread each, unless more are asked for.
worker_threads <- function(threads, workers, call = caller_env()) {
  check_workers(workers, call)
  shared <- !is.null(workers) && BiocParallel::bpnworkers(workers) > 1
  resolve_threads(threads %||% if (shared) 1, call)
}

# The parallel branch of `map_blocks()`. `job` has the function `work`, its further `arguments` and
# its `threads`. Each worker gets one run of consecutive blocks, so that the job is sent and set up
# once per worker.
map_on_workers <- function(workers, cells, plans, job, call) {
  count <- min(BiocParallel::bpnworkers(workers), length(plans))
  runs <- unname(split(plans, ceiling(seq_along(plans) * count / length(plans))))
  cells[c("annotations", "aliases", "unpacked")] <- NULL
  job$packages <- unlist(lapply(cells$values$submatrices, function(submatrix) {
    packages_of(submatrix$storage$x)
  }))
  libraries <- unique(c(dirname(getNamespaceInfo("vptsne", "path")), .libPaths()))
  lost <- function(cause = NULL) {
    cli::cli_abort(c(
      "A worker of {.arg BPPARAM} failed or was lost, so there is no result.",
      i = "Check that workers have enough memory, and can load vptsne and open the data's files."
    ), parent = cause, call = call)
  }
  task <- serialize(list(report_blocks, job), NULL)
  reports <- tryCatch(
    BiocParallel::bplapply(runs, start_worker, cells, task, libraries, BPPARAM = workers),
    error = lost
  )
  done <- vapply(reports, function(report) if (is.list(report)) c(report$count, 0L)[1] else 0L, 0L)
  if (!identical(unname(done), lengths(runs))) lost()
  do.call(c, lapply(unname(reports), function(report) {
    if (inherits(report$results, "error")) {
      rlang::cnd_signal(replace(report$results, "call", list(rlang::frame_call(call))))
    }
    report$results
  }))
}

# The packages that define the classes of the matrix `x` and of its delayed seeds.
packages_of <- function(x) {
  seeds <- if (is_delayed(x)) DelayedArray::seedApply(x, identity)
  setdiff(unlist(lapply(c(list(x), seeds), function(x) attr(class(x), "package"))), ".GlobalEnv")
}

# Runs on a worker. A new process lacks the library paths that were added in this session, so it may
# not find vptsne until they are set. That is why `task` arrives serialised, and why this function's
# environment is the base one.
start_worker <- function(plans, cells, task, libraries) {
  .libPaths(c(libraries, .libPaths()))
  task <- unserialize(task)
  task[[1]](plans, cells, task[[2]])
}
environment(start_worker) <- baseenv()

# Runs the job on a worker's blocks. vptsne's own errors are returned as values, so that they can be
# told from the loss of a worker.
report_blocks <- function(plans, cells, job) {
  # A new process has received the matrix, but has not yet loaded the methods of its classes.
  lapply(job$packages, loadNamespace)
  results <- tryCatch(rlang_error = identity, lapply(plans, function(plan) {
    block <- function() read_block(cells, plan, job$threads, NULL)
    with_packing_scope(portable(rlang::exec(job$work, block(), !!!job$arguments, NULL)), NULL)
  }))
  list(count = length(plans), results = results)
}
