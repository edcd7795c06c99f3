# Shared by the benchmarks of the papers' claims, whose runs take up to half an hour each.
source("bench/common.R")

# A preset's fit, with some of its settings changed.
fit_preset <- function(method, x, seed, changes = list(), image = NULL) {
  preset <- utils::modifyList(paper_preset(method, nrow(x), image), changes, keep.null = TRUE)
  do.call(vptsne, c(list(x), preset, seed = seed))
}

first_rows <- function(task, n) {
  replace(task, c("train", "train_label"), list(head(task$train, n), head(task$train_label, n)))
}

mask <- function(x, share) {
  x * (stats::runif(length(x)) > share)
}

among_fitted <- function(task, fit, measure, k) {
  embedding_quality(task$train, fit$embedding, task$train_label, k = k, n_probes = 5000)[[measure]]
}

# Calls `measure()` with each row of `runs` as its arguments, and adds the results as columns. Runs
# have a thread each, and a lone one has both. If the variable RUNS names a folder, finished runs
# are kept there and not repeated.
measure_runs <- function(name, runs, measure) {
  folder <- Sys.getenv("RUNS", tempdir())
  dir.create(folder, showWarnings = FALSE, recursive = TRUE)
  files <- file.path(folder, paste0(make.names(do.call(paste, c(name, runs))), ".rds"))
  if (nrow(runs) > 1) withr::local_options(vptsne.threads = 1)
  results <- for_each_in_parallel(seq_len(nrow(runs)), function(row) {
    if (!file.exists(files[row])) {
      spent <- seconds(result <- do.call(measure, as.list(runs[row, , drop = FALSE])))
      saveRDS(c(result, minutes = spent / 60), files[row])
    }
    readRDS(files[row])
  })
  cbind(runs, do.call(rbind, results))
}

combinations <- function(...) {
  expand.grid(..., stringsAsFactors = FALSE)
}

# A row for each value of the columns `by`, with the seeds' mean and half their range.
report_runs <- function(results, by) {
  row_name <- do.call(paste, c(results[by], sep = ", "))
  measures <- setdiff(names(results), c(by, "seed", "minutes"))
  over_seeds <- function(values) {
    spread <- if (length(values) > 1) sprintf("\u00b1 %.3f", diff(range(values)) / 2)
    paste(c(sprintf("%.3f", mean(values)), spread), collapse = " ")
  }
  report(lapply(split(results, factor(row_name, unique(row_name))), function(runs) {
    c(vapply(runs[measures], over_seeds, ""), minutes = sprintf("%.1f", mean(runs$minutes)))
  }), toString(by))
}
