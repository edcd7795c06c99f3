# Resolved settings as the engine takes them, and what they will cost in memory.

engine_options <- function(settings, n_cells) {
  training <- settings$training
  network <- settings$network
  map <- list(
    components = settings$n_components,
    perplexity = settings$perplexity,
    tap = network$input %||% "reconstruction",
    batch = training$batch_size,
    schedule = c(
      training[c("steps", "learning_rate", "warmup", "clip_norm")], decay = training$schedule
    )
  )
  list(
    preprocess = preprocess_options(settings$preprocess),
    generator = if (!is.null(settings$vae)) generator_options(settings$vae),
    map = c(map, unclass(network), unclass(training)),
    refine = if (settings$refine) {
      refine_options(min(n_cells, training$max_cells), settings$n_components)
    },
    max_cells = training$max_cells,
    seed = engine_seed(settings$seed)
  )
}

preprocess_options <- function(spec) {
  list(
    transform = list(name = spec$transform, cofactor = spec$cofactor, shares = numeric()),
    features = if (!is.null(spec$features)) spec$features - 1,
    variable = spec$n_features,
    scale = spec$scale,
    # Even unscaled values get a limit, so that no new cell can overflow the networks.
    clip = min(if (spec$scale) spec$clip else Inf, 1e4),
    components = if (spec$n_pcs > 0) spec$n_pcs
  )
}

generator_options <- function(spec) {
  vae <- list(
    noise = if (is.numeric(spec$noise) && spec$likelihood == "gaussian") spec$noise,
    batch = spec$batch_size,
    schedule = c(
      spec[c("steps", "learning_rate")], warmup = 0.05, decay = "linear", clip_norm = 100
    )
  )
  list(
    vae = c(vae, spec[c("likelihood", "hidden", "latent", "activation", "beta", "kl_warmup")]),
    prior_components = if (spec$prior_components > 0) spec$prior_components,
    importance_samples = spec$importance_samples,
    calibration_cells = spec$calibration_cells
  )
}

check_fit_memory <- function(settings, n_cells, call = caller_env()) {
  vae <- settings$vae
  batch <- settings$training$batch_size
  width <- feature_width(settings$preprocess)
  outputs <- if (identical(vae$likelihood, "gaussian")) width else settings$preprocess$n_features
  decoder <- c(vae$latent, rev(vae$hidden), outputs)
  input <- settings$network$input
  map_width <- if (is.null(vae)) width else decoder[tap_depth(input, length(vae$hidden)) + 1]

  check_memory(
    8 * n_cells * (width + map_width), "Holding the cells' features densely",
    "Reduce them with `preprocess_spec(n_pcs)`", call
  )
  if (!is.null(vae)) {
    check_memory(
      network_bytes(c(width, vae$hidden, 2 * decoder[1], decoder[-1]), vae$batch_size) +
        32 * vae$prior_components * vae$latent^2,
      "The VAE", "Lower `hidden`, `latent` or `batch_size` in `vae_spec()`", call
    )
  }
  check_memory(
    network_bytes(c(map_width, settings$network$hidden, settings$n_components), batch),
    "The map network", "Lower `network_spec(hidden)` or `training_spec(batch_size)`", call
  )
  # Repulsion is exact within a batch, so a step's time grows with the square of its size.
  check_whole(batch, min = 4, max = 8192, arg = "batch_size", call = call)
  if (settings$training$affinities == "graph" || settings$refine) {
    check_memory(
      48 * (1 + settings$refine) * min(n_cells, settings$training$max_cells) * settings$perplexity,
      "The neighbour graph", "Lower `perplexity`", call
    )
  }
}

tap_depth <- function(input, n_hidden) {
  if (is.numeric(input)) input else if (input == "latent") 0 else n_hidden + 1
}

# Each shard of 128 rows has its own gradient, and each row three values per unit.
network_bytes <- function(widths, batch) {
  widths <- as.numeric(widths)
  parameters <- sum((utils::head(widths, -1) + 1) * widths[-1])
  4 * (parameters * (8 + ceiling(batch / 128)) + 3 * batch * sum(widths))
}
