# Shared by the benchmarks. Their one argument is the data folder that docs/benchmarks.md describes.
library(vptsne)
# A sparse matrix that is read from a file has no methods until this is done.
invisible(loadNamespace("Matrix"))

scorer <- new.env()
# The scorers look for a folder "data" beside them, and warn that there is none.
suppressWarnings(sys.source("bench/real-samples.R", scorer, chdir = TRUE))
scorer$DATA_DIR <- c(commandArgs(trailingOnly = TRUE), "")[1] # nolint: object_name_linter.

data_path <- function(name) {
  name <- sub("50$", "", name)
  fashion <- "/usr/share/datasets/fashion-mnist"
  ifelse(name == "fashion", fashion, file.path(scorer$DATA_DIR, paste0(name, ".rds")))
}

# The names of those data sets whose files exist. A message lists the others.
available <- function(...) {
  names <- c(...)
  there <- file.exists(data_path(names))
  if (!all(there)) message("Skipping ", toString(names[!there]), ": not in the data folder.")
  names[there]
}

# Ends a script that can do nothing without these.
need_data <- function(...) {
  if (length(available(...)) < length(c(...))) quit()
}

options(vptsne.threads = 2)
seeds <- 1:3

mean_over_seeds <- function(measure) {
  Reduce(`+`, lapply(seeds, measure)) / length(seeds)
}

# Prints a named list of rows as a Markdown table.
report <- function(rows, first, digits = 3) {
  if (length(rows) == 0) {
    return(invisible())
  }
  line <- function(cells) cat("|", paste(cells, collapse = " | "), "|\n")
  cat("\n")
  line(c(first, names(rows[[1]])))
  line(rep("---", length(rows[[1]]) + 1))
  for (name in names(rows)) {
    row <- rows[[name]]
    if (!is.character(row)) row <- ifelse(is.na(row), "", sprintf("%.*f", digits, row))
    line(c(name, row))
  }
}

for_each <- function(names, measure) {
  sapply(names, measure, simplify = FALSE)
}

# As for_each(), two at a time. The two compete for the cores, so do not use it to measure speed.
for_each_in_parallel <- function(names, measure) {
  names(names) <- names
  rows <- parallel::mclapply(names, measure, mc.cores = 2, mc.preschedule = FALSE)
  for (row in rows) if (inherits(row, "try-error")) stop(row)
  rows
}

by_seed <- function(measure) {
  stats::setNames(unlist(parallel::mclapply(seeds, measure, mc.cores = 2)), paste("seed", seeds))
}

with_mean <- function(rows, name = "mean") {
  if (length(rows) > 0) rows[[name]] <- Reduce(`+`, rows) / length(rows)
  rows
}

# Those of the scorer's mapping tasks whose data is there.
mapping_tasks <- function() {
  there <- Filter(function(task) all(task$file %in% available(task$file)), scorer$MAPPING_TASKS)
  for_each(names(there), scorer$load_mapping)
}

real_tasks <- function() {
  there <- Filter(function(task) all(task$file %in% available(task$file)), scorer$REAL_TASKS)
  for_each(names(there), scorer$load_real)
}

# A task whose query has 30 plasma cells among 30,000 of marrow, and whose reference has none.
rare_task <- function(seed) {
  marrow <- readRDS(data_path("marrow"))
  set.seed(seed)
  plasma <- sample(which(marrow$label == "Plasma cell"), 30)
  others <- sample(which(marrow$label != "Plasma cell"))
  query <- c(plasma, others[1:29970])
  reference <- setdiff(others, query)
  list(
    reference = marrow$x[reference, ], reference_label = as.character(marrow$label[reference]),
    query = marrow$x[query, ], query_label = as.character(marrow$label[query]),
    unseen = "Plasma cell"
  )
}

withheld_populations <- list(
  marrow = c("NK", "Plasma cell", "Plasmacytoid DC", "Mature CD38lo B", "Naive CD8+ T"),
  pbmc3k = c("B", "NK", "CD14+ Mono", "FCGR3A+ Mono")
)

# The map is trained last and plays no part in scores or labels, so one step of it will do.
fit_without_map <- function(x, seed, ...) {
  vptsne(x, ..., training = training_spec(steps = 1), seed = seed)
}

held_out_accuracy <- function(task, train_map, test_map) {
  nearest <- FNN::get.knnx(train_map, test_map, k = 1)$nn.index
  mean(task$train_label[nearest] == task$test_label)
}

withheld_auroc <- function(split, seed, ..., batch = NULL) {
  scores <- score_cells(fit_without_map(split$train, seed, ...), split$test, batch = batch)
  scorer$auroc(-scores$p_value, split$is_new)
}

seconds <- function(code) {
  system.time(code)[["elapsed"]]
}

resident_mb <- function(field) {
  status <- grep(field, readLines("/proc/self/status"), value = TRUE)
  as.numeric(gsub("\\D", "", status)) / 1024
}

# The time that the code takes, and the rise in the peak resident size (Linux only).
cost <- function(code) {
  gc()
  # This resets the kernel's record of the peak.
  cat("5", file = "/proc/self/clear_refs")
  before <- resident_mb("VmRSS")
  c(seconds = seconds(code), mb = resident_mb("VmHWM") - before)
}

run_uwot <- function(task) {
  set.seed(1)
  fit <- cost(
    model <- uwot::umap(task$train_space, n_threads = 2, n_sgd_threads = 2, ret_model = TRUE)
  )
  project <- seconds(
    test <- uwot::umap_transform(task$test_space, model, n_threads = 2, n_sgd_threads = 2)
  )
  list(train = model$embedding, test = test, fit = fit, project = project)
}

run_vptsne <- function(task, ...) {
  fit <- cost(model <- vptsne(task$train, ...))
  project <- median(replicate(9, seconds(predict(model, task$test))))
  list(
    train = model$embedding, test = predict(model, task$test), fit = fit, project = project,
    model = model
  )
}

# The scorer's measures of some runs, after all timing is done, and the runs' median costs.
score_runs <- function(task, runs) {
  score <- function(run) scorer$score_map(task, run$train, run$test)
  scores <- parallel::mclapply(runs, score, mc.cores = 2)
  costs <- vapply(runs, function(run) c(run$fit, 1000 * run$project), numeric(3))
  costs <- stats::setNames(apply(costs, 1, median), c("fit s", "fit MB", "project ms"))
  c(Reduce(`+`, scores) / length(runs), costs)
}

# Runs a function of bench/peers.py on matrices, and returns its list of matrices.
run_python <- function(name, ...) {
  folder <- withr::local_tempdir()
  inputs <- list(...)
  for (key in names(inputs)) {
    x <- as.matrix(inputs[[key]])
    writeBin(as.double(c(dim(x), x)), file.path(folder, paste0(key, ".in")))
  }
  stopifnot(system2("python3", c("bench/peers.py", name, shQuote(folder))) == 0)
  lapply(stats::setNames(nm = sub(".out$", "", dir(folder, ".out$"))), function(key) {
    path <- file.path(folder, paste0(key, ".out"))
    values <- readBin(path, "double", file.size(path) / 8)
    drop(matrix(values[-(1:2)], values[1], values[2]))
  })
}

# A function that resamples marrow with noise, and adds ten markers mixed from its own. The first
# 0.05% of its rows are the only plasmacytoid dendritic cells.
marrow_enlarger <- function(task) {
  set.seed(1)
  mixing <- cbind(diag(13), matrix(rnorm(130, sd = 0.25), 13))
  is_rare <- task$train_label == "Plasmacytoid DC"
  function(n) {
    rows <- c(sample(which(is_rare), n / 2000, TRUE), sample(which(!is_rare), n - n / 2000, TRUE))
    task$train[rows, ] %*% mixing + rnorm(n * 23, sd = 0.15)
  }
}

# A function that draws [20,000 genes, 10,000 cells] from pbmc3k, with some genes copied. It adds
# Poisson noise, and drops counts until a cell has about `genes_per_cell` detected genes.
pbmc_enlarger <- function() {
  set.seed(1)
  pbmc <- Matrix::t(readRDS(data_path("pbmc3k"))$x)
  pbmc <- pbmc[c(seq_len(nrow(pbmc)), sample(nrow(pbmc), 20000 - nrow(pbmc))), ]
  dimnames(pbmc) <- list(make.unique(rownames(pbmc)), NULL)
  function(genes_per_cell) {
    cells <- pbmc[, sample(ncol(pbmc), 10000, TRUE)]
    kept <- stats::runif(length(cells@x)) < genes_per_cell / mean(diff(cells@p))
    cells@x <- kept * (1 + stats::rpois(length(cells@x), cells@x - 0.9))
    Matrix::drop0(cells)
  }
}

# Runs `work(open(), arguments)` in a new process, so that the peak resident size is its own, R and
# the input included. `library` may hold another version of the package.
in_new_process <- function(work, open, ..., library = NULL) {
  callr::r(function(work, open, arguments, library, resident_mb) {
    library("vptsne", lib.loc = library)
    options(vptsne.threads = 2)
    input <- open()
    before <- resident_mb("VmRSS")
    seconds <- system.time(result <- work(input, arguments))[["elapsed"]]
    cost <- c(s = seconds, `MB before` = before, `peak MB` = resident_mb("VmHWM"))
    list(result = result, cost = cost)
  }, list(work, open, list(...), library, resident_mb))
}

# An `open` for in_new_process(): a function that calls `open(...)` and takes none of this
# session's data to the new process but those arguments.
opener <- function(open, ...) {
  rlang::new_function(NULL, as.call(list(open, ...)), baseenv())
}
