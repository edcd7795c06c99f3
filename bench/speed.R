# Where a default fit's time goes, how much of it is serial, and the time from counts beside
# Seurat's pipeline.
source("bench/common.R")

phases <- list(
  preprocessing = c("checking", "selecting", "pca", "preprocessing", "batches"),
  VAE = "vae", `prior and calibration` = c("prior", "scoring"), summary = "states",
  neighbours = "neighbours", map = "map"
)

timed_fit <- function(x, threads) {
  log <- NULL
  withr::local_options(vptsne.timer = function(stages, seconds) {
    log <<- c(log, stats::setNames(seconds, stages))
  })
  total <- seconds(fit <- vptsne(x, seed = 1, threads = threads))
  spent <- vapply(phases, function(stages) sum(log[names(log) %in% stages]), 0)
  c(spent, other = total - sum(spent), total = total, `map GFLOP` = map_gflop(fit))
}

# Three products a layer, but for the first, which needs no gradient for its input.
map_gflop <- function(fit) {
  widths <- c(fit$parameters$map$inputs, fit$settings$network$hidden, 2)
  weights <- utils::head(widths, -1) * widths[-1]
  rows <- fit$settings$training$steps * fit$settings$training$batch_size
  2e-9 * rows * (3 * sum(weights) - weights[1])
}

peak <- run_python("product_peak")$gflops
runs <- for_each(available("marrow", "mnist50", "fashion50", "pbmc3k"), function(name) {
  x <- scorer$load_task(name)$train
  replicate(5, cbind(two = timed_fit(x, 2), one = timed_fit(x, 1)))
})
report(lapply(runs, function(runs) {
  two <- apply(runs[, "two", ], 1, median)
  share <- two[["map GFLOP"]] / two[["map"]] / peak
  c(two[names(two) != "map GFLOP"], `map's share of peak` = share)
}), "task", digits = 2)
# By Amdahl's law. The quickest runs are those that the machine disturbed least.
report(lapply(runs, function(runs) {
  best <- apply(runs[rownames(runs) != "map GFLOP", , ], 1:2, min)
  pmax(2 * best[, "two"] / best[, "one"] - 1, 0)
}), "serial share", digits = 2)
cat("\nPeak:", round(peak), "GFLOP/s\n")

need_data("pbmc3k")
counts <- readRDS(data_path("pbmc3k"))$x
object <- suppressWarnings(Seurat::CreateSeuratObject(Matrix::t(counts)))
pipeline <- function() {
  Seurat::NormalizeData(object, verbose = FALSE) |>
    Seurat::FindVariableFeatures(verbose = FALSE) |>
    Seurat::ScaleData(verbose = FALSE) |>
    Seurat::RunPCA(verbose = FALSE) |>
    Seurat::RunUMAP(dims = 1:20, verbose = FALSE)
}
times <- replicate(3, c(seconds(RunVPTSNE(object, verbose = FALSE)), seconds(pipeline())))
times <- stats::setNames(apply(times, 1, median), c("RunVPTSNE() s", "Seurat s"))
report(list(pbmc3k = c(times, ratio = times[[2]] / times[[1]])), "from counts", digits = 1)
