# Where a default fit's time goes, beside the least that each stage could take, and how much of it
# is serial.
source("bench/common.R")

phases <- list(
  preprocessing = c("checking", "selecting", "pca", "preprocessing", "batches"),
  VAE = c("vae", "denoising"), calibration = c("prior", "scoring"), summary = "states",
  prototypes = "prototypes", neighbours = "neighbours", network = "map",
  layout = c("affinities", "layout"), projection = "projecting"
)

timed_fit <- function(x, threads) {
  log <- NULL
  withr::local_options(vptsne.timer = function(stages, seconds) {
    log <<- c(log, stats::setNames(seconds, stages))
  })
  total <- seconds(vptsne(x, seed = 1, threads = threads))
  spent <- vapply(phases, function(stages) sum(log[names(log) %in% stages]), 0)
  c(spent, other = total - sum(spent), total = total)
}

weights_of <- function(widths) sum(utils::head(widths, -1) * widths[-1])

# The multiply-adds in each stage's products and distances. Activations, sorting and the traffic to
# memory are left out, and so is a stage that is nothing else.
multiply_adds <- function(fit) {
  vae <- fit$settings$vae
  training <- fit$settings$training
  cells <- nrow(fit$embedding)
  width <- fit$parameters$map$inputs
  encoder <- weights_of(c(width, vae$hidden, 2 * vae$latent))
  decoder <- weights_of(c(vae$latent, rev(vae$hidden), width))
  density <- vae$prior_components * vae$latent^2 / 2
  network <- weights_of(c(width, fit$settings$network$hidden, 2))
  prototypes <- NROW(fit$parameters$prototypes$places)
  # The cost of comparing a cell with 256 centres. Finding its region takes one such search, and
  # finding its nearest prototypes another, in each of four rounds of k-means or once to project.
  search <- if (prototypes > 0) 256 * width else 0
  c(
    preprocessing = NA,
    VAE = (encoder + decoder) * (3 * vae$steps * vae$batch_size + 2 * cells),
    calibration = 3 * min(cells, 40000) * density +
      vae$calibration_cells * vae$importance_samples * (density + decoder),
    summary = NA, prototypes = 5 * cells * search, neighbours = NA,
    network = 3 * training$steps * training$batch_size * network, layout = NA,
    projection = cells * if (prototypes > 0) 2 * search else network, other = NA, total = NA
  )
}

peak <- run_python("product_peak")$gflops
limits <- list()
runs <- for_each(available("marrow", "mnist50", "fashion50", "pbmc3k"), function(name) {
  x <- scorer$load_task(name)$train
  limits[[name]] <<- 2e-9 * multiply_adds(vptsne(x, seed = 1)) / c(peak)
  replicate(5, cbind(two = timed_fit(x, 2), one = timed_fit(x, 1)))
})
report(for_each(names(runs), function(name) {
  spent <- sprintf("%.2f", apply(runs[[name]][, "two", ], 1, median))
  limit <- ifelse(is.na(limits[[name]]), "", sprintf(" (%.2f)", limits[[name]]))
  stats::setNames(paste0(spent, limit), names(limits[[name]]))
}), "seconds (limit)")
# By Amdahl's law, the serial share is 2 * (time on two threads) / (time on one) - 1. The quickest
# runs are used, since the machine disturbed them least.
report(lapply(runs, function(runs) {
  best <- apply(runs, 1:2, min)
  pmax(2 * best[, "two"] / best[, "one"] - 1, 0)
}), "serial share", digits = 2)
cat("\nPeak:", round(peak), "GFLOP/s\n")
