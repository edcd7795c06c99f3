# Where a default fit's time goes, and the time from counts beside Seurat's pipeline.
source("bench/common.R")

phases <- list(
  preprocessing = c("checking", "selecting", "pca", "preprocessing", "batches"),
  VAE = "vae", `prior and calibration` = c("prior", "scoring"), neighbours = "neighbours",
  map = "map"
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
report(for_each(available("marrow", "mnist50", "fashion50", "pbmc3k"), function(name) {
  x <- scorer$load_task(name)$train
  runs <- replicate(3, cbind(timed_fit(x, 2), timed_fit(x, 1)))
  two <- apply(runs[, 1, ], 1, median)
  c(
    two[names(two) != "map GFLOP"],
    `second thread's gain` = median(runs["total", 2, ]) / two[["total"]],
    `map's share of peak` = two[["map GFLOP"]] / two[["map"]] / peak
  )
}), "task", digits = 2)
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
