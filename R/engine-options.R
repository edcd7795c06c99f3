# Converts resolved settings and fitted models to the lists that the engine takes. A spec is passed
# whole to a Rust struct with the same fields, so a new setting needs no code here.

cell_model_options <- function(settings, scale) {
  list(
    preprocess = preprocess_options(settings$preprocess), scale = scale, vae = settings$vae,
    seed = engine_seed(settings$seed)
  )
}

preprocess_options <- function(spec) {
  if (!is.null(spec$features)) spec$features <- spec$features - 1
  spec
}

embedder_options <- function(settings, n_cells, gpu) {
  n <- min(n_cells, settings$training$max_cells)
  list(
    map = map_options(settings, n),
    prototypes = prototype_options(settings$network$prototypes),
    refine = if (settings$refine) refine_options(n, settings$n_components, gpu),
    simulated_cells = simulated_cells(settings, n),
    seed = engine_seed(settings$seed)
  )
}

# The number of cells to simulate from the VAE's prior for training the map, or NULL if the map is
# trained on real cells.
simulated_cells <- function(settings, n) {
  if (settings$training$train_on == "prior" && !is.null(settings$network)) max(n, 20000)
}

map_options <- function(settings, n) {
  options <- settings[c("n_components", "perplexity", "loss", "network", "training")]
  options$loss <- as.list(options$loss)
  if (is.null(settings$network)) {
    # An empty list of losses means no training, and the engine then uses the VAE's latent code as
    # the map. The two specs below are placeholders.
    options$loss <- list()
    options$network <- network_spec(numeric(), input = "latent", dof = 1)
    options$training <- training_spec(
      1, 4, 1, metric = settings$training$metric, input_noise = 0, exaggeration = 1, gravity = 0
    )
  }
  options$network <- utils::modifyList(options$network, list(
    input = options$network$input %||% "reconstruction",
    umap_curve = umap_curve(options$network$min_dist), min_dist = NULL, prototypes = NULL
  ))
  options$training <- utils::modifyList(options$training, list(
    max_cells = n, init = options$training$layout %||% options$training$init, layout = NULL
  ))
  options
}

# UMAP's curve parameters: the a and b for which 1 / (1 + a d^2b) best fits a target that is 1 up to
# `min_dist` and decays exponentially beyond it.
umap_curve <- function(min_dist) {
  d <- seq(0, 3, length.out = 300)
  target <- exp(-pmax(d - min_dist, 0))
  error <- function(logs) sum((1 / (1 + exp(logs[1]) * d^(2 * exp(logs[2]))) - target)^2)
  exp(stats::optim(c(a = 0, b = 0), error, method = "BFGS")$par)
}

# The parameters of the engine's `CellModel`, which takes cells to features and scores. Fields that
# format 1 lacks are added as NULL.
cell_model_of <- function(object) {
  model <- object$parameters[c("preprocessor", "alignment", "generator")]
  if (object$format_version == 1 && !is.null(model$generator)) {
    model$generator[c("members_floor", "penalty")] <- list(NULL)
  }
  model
}

# The parameters of the engine's `Embedder`, which takes features to coordinates. `prototypes` is
# NULL for models before format 3.
embedder_of <- function(object) {
  lapply(stats::setNames(nm = c("map", "prototypes", "reference")), function(part) {
    object$parameters[[part]]
  })
}

# A *placer* caches the engine's `Projector`, which places cells on the map. `engine_projector()`
# builds that on first use in each process, and it then serves every block.
new_placer <- function(object) {
  list2env(list(embedder = embedder_of(object)), parent = emptyenv())
}

engine_projector <- function(placer, threads, call) {
  if (!is.null(placer) && is.null(placer$projector)) {
    arguments <- list(embedder = placer$embedder)
    placer$projector <- run_engine("projector", arguments, threads, call = call)
  }
  placer$projector
}

# Overrides for the mapping's tuned constants, or NULL. Only bench/tuning.R sets the option.
trial_tuning <- function() {
  getOption("vptsne.tuning")
}
