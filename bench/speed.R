# Time against uwot in the same run, both on two threads, and the fit's peak memory (Linux only).
source("bench/common.R")

seconds <- function(code) {
  system.time(code)[["elapsed"]]
}

resident_mb <- function(field) {
  status <- grep(field, readLines("/proc/self/status"), value = TRUE)
  as.numeric(gsub("\\D", "", status)) / 1024
}

added_mb <- function(code) {
  gc()
  # This resets the kernel's record of the peak.
  cat("5", file = "/proc/self/clear_refs")
  before <- resident_mb("VmRSS")
  force(code)
  resident_mb("VmHWM") - before
}

rows <- for_each(c("marrow", "mnist50"), function(name) {
  task <- scorer$load_task(name)
  memory <- added_mb(first_s <- seconds(fit <- vptsne(task$train, seed = seeds[1])))
  again <- function(seed) seconds(vptsne(task$train, seed = seed))
  fit_s <- median(c(first_s, vapply(seeds[-1], again, 0)))
  predict_s <- median(replicate(5, seconds(predict(fit, task$test))))
  set.seed(1)
  uwot_memory <- added_mb(umap_s <- seconds(
    peer <- uwot::umap(task$train, n_threads = 2, n_sgd_threads = 2, ret_model = TRUE)
  ))
  transform_s <- seconds(uwot::umap_transform(task$test, peer, n_threads = 2, n_sgd_threads = 2))
  c(
    `fit s` = fit_s, `umap s` = umap_s, ratio = umap_s / fit_s,
    `predict ms` = 1000 * predict_s, `umap_transform ms` = 1000 * transform_s,
    ratio = transform_s / predict_s, `fit MB` = memory, `umap MB` = uwot_memory
  )
})
report(rows, "task", digits = c(1, 1, 1, 0, 0, 0, 0, 0))
