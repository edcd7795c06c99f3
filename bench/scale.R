# Time and memory on cytometry that is enlarged from marrow. It writes 1.5 GB of temporary files.
source("bench/common.R")
need_data("marrow")

fit_map <- function(x, arguments) vptsne(x, seed = 1)

task <- scorer$load_task("marrow")
enlarge <- marrow_enlarger(task)

rows <- list()
for (n in c(14000, 140000, 1400000)) {
  path <- tempfile()
  saveRDS(enlarge(n), path, compress = FALSE)
  run <- in_new_process(fit_map, open = opener(readRDS, path))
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
  open <- opener(quote(HDF5Array::HDF5Array), path, "x")
  run <- in_new_process(project, open, model = model)
  rows[[paste("predict,", millions, "million x 23, HDF5")]] <- run$cost
}
report(rows, "job", digits = c(1, 0, 0))
