# Time and memory on data enlarged from the real sets. It writes 6 GB of temporary files.
source("bench/common.R")
need_data("marrow", "pbmc3k")

# Runs `work` in a new process, so that the peak resident size is its own, R and the input included.
alone <- function(work, ...) {
  callr::r(function(work, arguments, resident_mb) {
    library(vptsne)
    options(vptsne.threads = 2)
    input <- arguments$open()
    before <- resident_mb("VmRSS")
    seconds <- system.time(result <- work(input, arguments))[["elapsed"]]
    cost <- c(s = seconds, `MB before` = before, `peak MB` = resident_mb("VmHWM"))
    list(result = result, cost = cost)
  }, list(work, list(...), resident_mb))
}

opener <- function(open, ...) {
  rlang::new_function(NULL, as.call(list(open, ...)), baseenv())
}

fit_map <- function(x, arguments) vptsne(x, seed = 1)

## Marrow, enlarged.
task <- scorer$load_task("marrow")
enlarge <- marrow_enlarger(task)

rows <- list()
for (n in c(14000, 140000, 1400000)) {
  path <- tempfile()
  saveRDS(enlarge(n), path, compress = FALSE)
  run <- alone(fit_map, open = opener(readRDS, path))
  rows[[paste("fit,", format(n, big.mark = ",", scientific = FALSE), "x 23")]] <- run$cost
}
model <- run$result
rows$`uwot, marrow` <- c(run_uwot(task)$fit[["seconds"]], NA, NA)

for (millions in c(1, 10)) {
  path <- tempfile()
  rhdf5::h5createFile(path)
  rhdf5::h5createDataset(
    path, "x", c(millions * 1e6, 23), H5type = "H5T_IEEE_F32LE", chunk = c(1e4, 23), level = 0
  )
  for (part in seq_len(millions)) {
    rhdf5::h5write(enlarge(1e6), path, "x", start = c(1 + (part - 1) * 1e6, 1), count = c(1e6, 23))
  }
  project <- function(x, arguments) dim(predict(arguments$model, x))
  run <- alone(project, open = opener(quote(HDF5Array::HDF5Array), path, "x"), model = model)
  rows[[paste("predict,", millions, "million x 23, HDF5")]] <- run$cost
}

## pbmc3k with copies of some genes, resampled with Poisson noise, in the layout of 10x Genomics.
counts <- Matrix::t(readRDS(data_path("pbmc3k"))$x)
counts <- counts[c(seq_len(nrow(counts)), sample(nrow(counts), 20000 - nrow(counts))), ]
write_counts <- function(n, path) {
  rhdf5::h5createFile(path)
  rhdf5::h5createGroup(path, "matrix")
  columns <- sample(ncol(counts), n, TRUE)
  starts <- c(0, cumsum(as.numeric(diff(counts@p)[columns])))
  rhdf5::h5write(c(20000L, as.integer(n)), path, "matrix/shape")
  rhdf5::h5write(as.integer(starts), path, "matrix/indptr")
  for (name in c("matrix/data", "matrix/indices")) {
    rhdf5::h5createDataset(
      path, name, max(starts), storage.mode = "integer", chunk = 1e5, level = 0
    )
  }
  for (first in seq(1, n, by = 10000)) {
    part <- counts[, columns[first + 0:9999]]
    write <- function(values, name) {
      rhdf5::h5write(values, path, name, start = starts[first] + 1, count = length(values))
    }
    write(1L + rpois(length(part@x), part@x - 0.9), "matrix/data")
    write(part@i, "matrix/indices")
  }
}
for (n in c(50000, 500000)) {
  path <- tempfile()
  write_counts(n, path)
  fit_counts <- function(x, arguments) dim(calculateVPTSNE(x, seed = 1))
  run <- alone(fit_counts, open = opener(quote(HDF5Array::TENxMatrix), path, "matrix"))
  label <- paste("fit,", format(n, big.mark = ",", scientific = FALSE), "x 20,000 counts, HDF5")
  rows[[label]] <- run$cost
}
report(rows, "job", digits = c(1, 0, 0))
