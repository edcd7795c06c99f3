# The time and memory to fit and map counts enlarged from pbmc3k, in memory and on disk. It writes
# 14 GB of temporary files. If RELEASE names a library with another version, that is timed too.
source("bench/common.R")
need_data("pbmc3k")
release <- Sys.getenv("RELEASE")

some_cells <- pbmc_enlarger()

# Writes `n` cells to an HDF5 file in 10x Genomics' layout, and returns a function that opens it.
# `part(i)` gives the i-th 10,000 cells, and `level` is gzip's.
write_atlas <- function(n, part, level, type = "H5T_STD_I32LE") {
  path <- tempfile()
  rhdf5::h5createFile(path)
  rhdf5::h5createGroup(path, "matrix")
  for (name in c("matrix/data", "matrix/indices")) {
    rhdf5::h5createDataset(
      path, name, 1, maxdims = rhdf5::H5Sunlimited(), H5type = type, chunk = 80000, level = level
    )
  }
  lengths <- list(0)
  for (i in seq_len(n / 10000)) {
    cells <- part(i)
    written <- sum(vapply(lengths, sum, 0))
    arrays <- list(`matrix/data` = as.integer(cells@x), `matrix/indices` = cells@i)
    for (name in names(arrays)) {
      rhdf5::h5set_extent(path, name, written + length(cells@x))
      rhdf5::h5write(arrays[[name]], path, name, start = written + 1, count = length(cells@x))
    }
    lengths[[i + 1]] <- as.numeric(diff(cells@p))
  }
  rhdf5::h5write(c(20000L, as.integer(n)), path, "matrix/shape")
  rhdf5::h5createDataset(path, "matrix/indptr", n + 1, H5type = "H5T_STD_I64LE", chunk = 10000)
  rhdf5::h5write(cumsum(unlist(lengths)), path, "matrix/indptr")
  opener(quote(HDF5Array::TENxMatrix), path, "matrix")
}

by_column <- function(x, arguments) dim(calculateVPTSNE(x, seed = 1))
by_row <- function(x, arguments) dim(vptsne(x, seed = 1)$embedding)
rows <- list()
measure <- function(name, work, open, runs = 1, compared = FALSE, ...) {
  cost <- function(library) {
    once <- function(run) in_new_process(work, open, ..., library = library)$cost
    apply(sapply(seq_len(runs), once), 1, stats::median)
  }
  rows[[name]] <<- cost(NULL)
  if (compared && nzchar(release)) rows[[paste0(name, ", release")]] <<- cost(release)
}
saved <- function(x) {
  path <- tempfile()
  saveRDS(x, path, compress = FALSE)
  rlang::new_function(NULL, bquote({
    loadNamespace("Matrix")
    readRDS(.(path))
  }), baseenv())
}

parts <- replicate(10, some_cells(610))
x <- do.call(cbind, parts)
measure("fit 100,000 in memory", by_column, saved(x), 3, TRUE)
measure("the same with cells in rows", by_row, saved(Matrix::t(x)), 3, TRUE)
rm(x)
file <- write_atlas(1e5, function(i) parts[[i]], level = 4)
measure("the same from a gzip file", by_column, file, 3)
read_arrays <- function(path, arguments) {
  lengths(lapply(c("matrix/data", "matrix/indices"), rhdf5::h5read, file = path))
}
measure("h5read() of its arrays", read_arrays, opener(identity, body(file)[[2]]), 3)

# The larger files repeat 50,000 cells, each time with a few counts raised by one. That is far
# quicker than drawing new cells.
parts <- replicate(5, some_cells(1100))
varied <- function(i) {
  cells <- parts[[i %% 5 + 1]]
  raised <- seq(i, length(cells@x), by = 23 + i %% 7)
  cells@x[raised] <- cells@x[raised] + 1
  cells
}
fit_and_map <- function(x, arguments) {
  sce <- SingleCellExperiment::SingleCellExperiment(list(counts = x))
  dim(map_sample(vptsne_model(runVPTSNE(sce, seed = 1)), sce)$embedding)
}
file <- write_atlas(5e5, varied, level = 0)
measure("fit 500,000 from a file", by_column, file, compared = TRUE)
measure("fit and map 500,000", fit_and_map, file)
measure("fit and map 2,000,000", fit_and_map, write_atlas(2e6, varied, 0, "H5T_STD_I16LE"))
report(rows, "job", digits = c(1, 0, 0))
