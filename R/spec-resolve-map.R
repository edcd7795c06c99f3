# Automatic values for the map's network and its training, and checks of how they fit together.

resolve_map <- function(settings, cells, call) {
  n <- min(cells$n_cells, settings$training$max_cells)
  if (!is.null(settings$network)) {
    settings$network$prototypes <- resolve_prototypes(settings, n)
    usual <- usual_map(settings, n)
    settings$network <- resolve_network(settings, usual, call)
    check_image(settings, call)
    settings$loss <- rep_len(settings$loss, count_stages(settings, call))
    settings$training <- resolve_training(settings, usual, n, cells, call)
    check_stages(settings, call)
  } else if (!identical(settings$loss, "tsne")) {
    abort_argument(settings$loss, "left out with `network = NULL`", FALSE, "loss", call)
  }
  by_batch <- !is.null(settings$network) &&
    (settings$training$affinities == "batch" || "batch_umap" %in% settings$loss)
  settings$perplexity <- resolve_perplexity(
    settings$perplexity, if (by_batch) settings$training$batch_size else n,
    if (by_batch) " per minibatch" else "", 15, call
  )
  settings
}

resolve_network <- function(settings, usual, call) {
  spec <- settings$network
  vae <- settings$vae
  if (is.null(vae) && !is.null(spec$input)) {
    abort_needs_vae("network_spec(input)", call)
  }
  if (is.numeric(spec$input) && spec$input > length(vae$hidden)) {
    cli::cli_abort(c(
      "{.arg input} is hidden layer {spec$input}, but the VAE's decoder has {length(vae$hidden)}.",
      i = "Choose a lower layer, or add layers with {.code vae_spec(hidden)}."
    ), call = call)
  }
  reconstructs <- identical(vae$likelihood, "gaussian") || !is.null(spec$image)
  fill(spec,
    dof = usual$dof, hidden = usual$hidden,
    input = if (!is.null(vae)) if (reconstructs) "reconstruction" else "latent"
  )
}

# The widths of the VAE's code and of each layer after it.
decoder_widths <- function(settings) {
  vae <- settings$vae
  preprocess <- settings$preprocess
  outputs <- if (vae$likelihood == "gaussian") feature_width(preprocess) else preprocess$n_features
  c(vae$latent, rev(vae$hidden), outputs)
}

map_input_width <- function(settings) {
  input <- settings$network$input %||% "latent"
  if (is.null(settings$vae)) {
    return(feature_width(settings$preprocess))
  }
  widths <- decoder_widths(settings)
  widths[if (is.numeric(input)) input + 1 else if (input == "latent") 1 else length(widths)]
}

check_image <- function(settings, call) {
  image <- settings$network$image
  if (!is.null(image) && prod(image) != map_input_width(settings)) {
    cli::cli_abort(c(
      "{.arg image} has {big(prod(image))} pixels, but the network reads
       {big(map_input_width(settings))} values.",
      i = "Give a feature per pixel, and leave {.arg n_pcs} and {.arg input} NULL."
    ), call = call)
  }
}

uses_graph <- function(settings) {
  settings$training$affinities != "batch" || any(settings$loss %in% c("umap", "largevis"))
}

# The training settings that may have a value for each stage.
per_stage <- c("steps", "learning_rate", "exaggeration", "affinity_layer")

count_stages <- function(settings, call) {
  counts <- lengths(c(settings["loss"], settings$training[per_stage]))
  several <- counts[counts > 1]
  if (length(unique(several)) > 1) {
    cli::cli_abort(c(
      "{.arg {names(several)}} ask for {several} stages.",
      i = "Give each of them one value, or one for every stage."
    ), call = call)
  }
  max(counts)
}

resolve_training <- function(settings, usual, n, cells, call) {
  spec <- settings$training
  if (is.null(settings$vae) && spec$train_on != "means") {
    abort_needs_vae("training_spec(train_on)", call)
  }
  later <- seq_along(settings$loss) > 1
  # Wide layers, convolutions and a lack of momentum each call for smaller steps.
  rate <- usual$rate_factor * clamp(1.28 / max(settings$network$hidden, 1), 1e-3, 1e-2)
  if (!is.null(settings$network$image) || spec$optimiser == "rmsprop") rate <- min(rate, 3e-3)
  spec <- fill(spec,
    steps = round(usual$steps / (1 + later)),
    learning_rate = rate * ifelse(later, 0.3, 1),
    exaggeration = ifelse(later, 1, usual$exaggeration),
    batch_size = usual$batch_size, input_noise = round(usual$input_noise, 2),
    gravity = usual$gravity
  )
  spec[per_stage] <- lapply(spec[per_stage], rep_len, length(later))
  # With graph affinities a minibatch is pairs of cells drawn with replacement, so it may be larger
  # than `n`. Any other minibatch holds each cell at most once.
  size <- min(spec$batch_size, if (spec$affinities != "graph" || "batch_umap" %in% settings$loss) n)
  if (uses_graph(settings)) size <- size %/% 2 * 2
  spec$batch_size <- without_short_group(size, settings$network$batch_norm)
  for (name in c("init", "layout")) {
    if (!is.null(dim(spec[[name]]))) {
      spec[[name]] <- as_coordinates(spec[[name]], cells, settings$n_components, name, call)
    }
  }
  spec
}

# Batch normalisation takes 128 rows at a time. A last group of under 64 would have poor statistics,
# so the minibatch is shortened to drop it.
without_short_group <- function(size, batch_norm) {
  if (batch_norm && size > 128 && size %% 128 < 64) size %/% 128 * 128 else size
}

check_stages <- function(settings, call) {
  training <- settings$training
  layers <- length(settings$network$hidden)
  problem <- if (any(training$affinity_layer > layers)) {
    c(
      "{.arg affinity_layer} is {max(training$affinity_layer)}, but the network has {layers} hidden
       layer{?s}.",
      i = "Choose a lower layer, or add layers with {.code network_spec(hidden)}."
    )
  } else if ("layout" %in% settings$loss == is.null(training$layout)) {
    c(
      "{.code loss = \"layout\"} and {.code training_spec(layout)} go together.",
      i = "Give both. For coordinates that are only a start, use {.code training_spec(init)}."
    )
  } else if (settings$refine && utils::tail(settings$loss, 1) == "layout") {
    c("{.arg refine} would move the {.arg layout} that was learned.", i = "Leave it FALSE.")
  } else if (training$train_on == "prior" && is.matrix(training$layout %||% training$init)) {
    c(
      "Given coordinates have no places for the cells that {.arg train_on} draws from the prior.",
      i = "Leave out one of the two."
    )
  }
  if (!is.null(problem)) cli::cli_abort(problem, call = call)
}
