# Every automatic value is resolved here, and the result is stored in the model.

min_cells <- 10

resolve_settings <- function(settings, cells, profile, call = caller_env()) {
  n <- min(cells$n_cells, settings$training$max_cells)
  n_calibration <- if (is.null(settings$vae)) 0 else calibration_cells(settings$vae, n, call)
  settings$preprocess <- resolve_preprocess(
    settings$preprocess, settings$vae, cells, profile, n - n_calibration, call
  )
  width <- feature_width(settings$preprocess)
  if (!is.null(settings$vae)) {
    settings$vae <- resolve_vae(settings$vae, n, n_calibration, width)
  }
  settings$network <- resolve_network(settings$network, settings$vae, n, width, call)
  settings$training <- resolve_training(settings$training, settings$vae, n, call)
  by_batch <- settings$training$affinities == "batch"
  settings$perplexity <- resolve_perplexity(
    settings$perplexity, if (by_batch) settings$training$batch_size else n,
    if (by_batch) " per batch" else "", 15, call
  )
  settings
}

# Fills in the NULLs of a spec.
fill <- function(spec, ...) {
  automatic <- list(...)
  open <- names(automatic)[vapply(spec[names(automatic)], is.null, TRUE)]
  spec[open] <- automatic[open]
  spec
}

clamp <- function(x, low, high) {
  min(max(x, low), high)
}

resolve_preprocess <- function(spec, vae, cells, profile, n_training, call) {
  spec <- fill(spec, transform = automatic_transform(vae, cells, profile))
  counts <- spec$transform == "counts"
  if (!is.null(spec$features)) {
    spec$features <- select_features(spec$features, cells, call)
    spec$n_features <- length(spec$features)
  }
  spec <- fill(spec, n_features = if (counts) 2000 else Inf, scale = counts)
  spec$n_features <- min(spec$n_features, cells$n_features)
  spec <- fill(spec, n_pcs = if (counts) 20 else if (spec$n_features > 100) 50 else 0)
  spec$n_pcs <- min(spec$n_pcs, spec$n_features, n_training - 1)
  spec
}

automatic_transform <- function(vae, cells, profile) {
  # A container's "counts" may be estimates, or may hold logged values, which stay below 30.
  declared <- !is.null(cells$count_transform) && profile$negative == 0 &&
    (profile$whole || profile$largest > 30)
  if (identical(vae$likelihood, "negative_binomial")) {
    "counts"
  } else if (declared) {
    cells$count_transform
  } else if (looks_like_counts(profile, cells$n_features)) {
    "counts"
  } else {
    "none"
  }
}

feature_width <- function(preprocess) {
  if (preprocess$n_pcs > 0) preprocess$n_pcs else preprocess$n_features
}

# Twenty cells are the fewest that allow a p-value below 0.05.
calibration_cells <- function(vae, n, call) {
  check_whole(
    vae$calibration_cells, 1, n %/% 2, null = TRUE, arg = "calibration_cells", call = call
  )
  vae$calibration_cells %||% round(clamp(0.1 * n, min(20, 0.4 * n), 4000))
}

resolve_vae <- function(spec, n, n_calibration, width) {
  spec <- fill(spec, latent = min(width, 64))
  # The VAE starts as PCA, which with a full code and fixed noise is already close to its goal.
  close <- spec$likelihood == "gaussian" && is.numeric(spec$noise) && spec$latent >= min(width, 64)
  fill(spec,
    hidden = if (width > 24) 128 else 64,
    steps = round(if (close) clamp(n / 10, 300, 1000) else clamp(n / 4, 600, 2000)),
    learning_rate = if (close) 1e-3 else 3e-3,
    prior_components = round(clamp(sqrt(n) / 4, 1, 64)),
    calibration_cells = n_calibration
  )
}

resolve_network <- function(spec, vae, n, width, call) {
  if (is.null(vae) && !is.null(spec$input)) {
    abort_needs_vae("network_spec(input)", call)
  }
  if (is.numeric(spec$input) && spec$input > length(vae$hidden)) {
    cli::cli_abort(c(
      "{.arg input} is hidden layer {spec$input}, but the VAE's decoder has {length(vae$hidden)}.",
      i = "Choose a lower layer, or add layers with {.code vae_spec(hidden)}."
    ), call = call)
  }
  fill(spec,
    hidden = c(if (width > 32) 128 else 64, rep(64, 4)),
    input = if (!is.null(vae)) switch(vae$likelihood, gaussian = "reconstruction", "latent")
  )
}

resolve_training <- function(spec, vae, n, call) {
  if (is.null(vae) && spec$sample) {
    abort_needs_vae("training_spec(sample = TRUE)", call)
  }
  spec <- fill(spec,
    steps = round(clamp(25 * sqrt(n), 500, 2800)),
    batch_size = if (n > 10000) 1024 else if (n > 500) 512 else 256,
    input_noise = round(clamp(log(20000 / n) / 2, 0, 1), 2)
  )
  # A graph's batch is pairs, drawn with replacement. Any other holds each cell at most once.
  by_pairs <- spec$affinities == "graph"
  spec$batch_size <- if (by_pairs) spec$batch_size %/% 2 * 2 else min(spec$batch_size, n)
  spec
}

abort_needs_vae <- function(setting, call) {
  cli::cli_abort(c(
    "{.code {setting}} needs a VAE, but {.arg vae} is NULL.",
    i = "Leave it at its default, or use {.code vae = vae_spec()}."
  ), call = call)
}

resolve_perplexity <- function(perplexity, pool, where, usual, call) {
  limit <- (pool - 1) / 3
  if (!is.null(perplexity) && perplexity > limit) {
    cli::cli_abort(c(
      "{.arg perplexity} is {perplexity}, but {big(pool)} cells{where} allow at most
       {floor(limit * 100) / 100}.",
      i = "Lower it, or leave it NULL to have it chosen."
    ), call = call)
  }
  perplexity %||% min(usual, limit)
}
