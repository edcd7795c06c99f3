# Resolved settings as the engine takes them. A spec goes whole to a Rust struct with the same
# fields, so a new setting needs no line here.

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

simulated_cells <- function(settings, n) {
  if (settings$training$train_on == "prior" && !is.null(settings$network)) max(n, 20000)
}

map_options <- function(settings, n) {
  options <- settings[c("n_components", "perplexity", "loss", "network", "training")]
  options$loss <- as.list(options$loss)
  if (is.null(settings$network)) {
    # With no stages, the engine passes the VAE's code through.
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

# The a and b for which 1 / (1 + a d^2b) is closest to 1 up to `min_dist`, and exp(-d) from there.
umap_curve <- function(min_dist) {
  d <- seq(0, 3, length.out = 300)
  target <- exp(-pmax(d - min_dist, 0))
  error <- function(logs) sum((1 / (1 + exp(logs[1]) * d^(2 * exp(logs[2]))) - target)^2)
  exp(stats::optim(c(a = 0, b = 0), error, method = "BFGS")$par)
}

# A model's parameters, as the engine's two halves.
cell_model_of <- function(object) {
  model <- object$parameters[c("preprocessor", "alignment", "generator")]
  if (object$format_version == 1 && !is.null(model$generator)) {
    model$generator[c("members_floor", "penalty")] <- list(NULL)
  }
  model
}

# Models before format 3 have no prototypes.
embedder_of <- function(object) {
  lapply(stats::setNames(nm = c("map", "prototypes", "reference")), function(part) {
    object$parameters[[part]]
  })
}

# What places cells. It is built on first use in each process, and then serves every block.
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

# Only the benchmark that chooses the engine's tuned numbers sets this.
trial_tuning <- function() {
  getOption("vptsne.tuning")
}
