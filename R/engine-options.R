# Resolved settings as the engine takes them.

model_options <- function(settings) {
  list(
    preprocess = preprocess_options(settings$preprocess),
    generator = if (!is.null(settings$vae)) generator_options(settings$vae),
    seed = engine_seed(settings$seed)
  )
}

embedder_options <- function(settings, n_cells) {
  n <- min(n_cells, settings$training$max_cells)
  list(
    map = map_options(settings),
    refine = if (settings$refine) refine_options(n, settings$n_components),
    simulated_cells = simulated_cells(settings, n),
    max_cells = n,
    seed = engine_seed(settings$seed)
  )
}

simulated_cells <- function(settings, n) {
  if (settings$training$train_on == "prior" && !is.null(settings$network)) max(n, 20000)
}

map_options <- function(settings) {
  # Without a network there are no stages, and the engine passes the VAE's code through.
  trained <- !is.null(settings$network)
  network <- settings$network %||% network_spec(numeric(), input = "latent", dof = 1)
  training <- settings$training
  if (!trained) training <- training_spec(batch_size = 4, input_noise = 0, metric = training$metric)
  image <- network$image
  own <- list(
    components = settings$n_components,
    convolutions = if (!is.null(image)) {
      list(width = image[1], height = image[2], filters = network$filters)
    },
    tap = network$input %||% "reconstruction",
    sample = training$train_on == "posterior",
    start = training$layout %||% training$init,
    stages = lapply(seq_along(settings$loss)[trained], stage_options, settings),
    perplexity = settings$perplexity,
    minibatch = training$batch_size
  )
  utils::modifyList(c(unclass(network), unclass(training)), own)
}

stage_options <- function(stage, settings) {
  training <- settings$training
  own <- lapply(training[per_stage], `[`, stage)
  name <- settings$loss[stage]
  # Each method's published constants.
  kernel <- switch(name,
    umap = c(umap_curve(settings$network$min_dist), softening = 1e-3, repulsion = 1),
    largevis = c(a = 1, b = 1, softening = 0.1, repulsion = 7)
  )
  list(
    loss = c(list(name = name, strangers = training$negative_samples), kernel),
    layer = if (own$affinity_layer > 0) own$affinity_layer,
    exaggeration = own$exaggeration,
    schedule = c(own, training[c("optimiser", "warmup", "clip_norm")], decay = training$schedule)
  )
}

# The a and b for which 1 / (1 + a d^2b) is closest to 1 up to `min_dist`, and exp(-d) from there.
umap_curve <- function(min_dist) {
  d <- seq(0, 3, length.out = 300)
  target <- exp(-pmax(d - min_dist, 0))
  error <- function(logs) sum((1 / (1 + exp(logs[1]) * d^(2 * exp(logs[2]))) - target)^2)
  exp(stats::optim(c(a = 0, b = 0), error, method = "BFGS")$par)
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
    minibatch = spec$batch_size,
    schedule = c(
      spec[c("steps", "learning_rate")],
      optimiser = "adam", warmup = 0.05, decay = "linear", clip_norm = 100
    )
  )
  c(spec[c("importance_samples", "annealing_steps", "calibration_cells")], list(
    vae = utils::modifyList(unclass(spec), vae),
    prior_components = if (spec$prior_components > 0) spec$prior_components
  ))
}
