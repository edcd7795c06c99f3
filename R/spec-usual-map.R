# Which kind of map suits a fit, and the sizes of its network and training.

# Above this many cells, prototypes keep more neighbours than a network alone, and take less time.
# Below it there are too few prototypes, and a network's smoothness serves new cells better.
max_small_map_cells <- 5000

# The engine stores no mean of fewer cells, so that no cell's values can be read from a model.
min_averaged_cells <- 5

# The most prototypes that a map gets unless the user gives a number.
max_default_prototypes <- 12000

resolve_prototypes <- function(settings, n) {
  if (!is.null(departure_from_tsne(settings))) {
    return(0)
  }
  # Prototypes are laid out with the standard t-SNE kernel, so giving `dof` turns them off by
  # default.
  is_suited <- n > max_small_map_cells && is.null(settings$network$dof)
  wanted <- settings$network$prototypes %||% if (is_suited) max_default_prototypes else 0
  count <- min(wanted, n %/% min_averaged_cells)
  if (count >= min_cells) count else 0
}

# Words for the first setting that departs from plain parametric t-SNE and so rules out prototypes,
# or NULL if none does.
departure_from_tsne <- function(settings) {
  training <- settings$training
  departures <- c(
    "`refine = TRUE`" = settings$refine,
    "more than 3 `n_components`" = settings$n_components > 3,
    "a `loss` other than t-SNE's" = any(settings$loss != "tsne"),
    "several stages" = any(lengths(c(settings["loss"], training[per_stage])) > 1),
    "an `affinity_layer`" = any(training$affinity_layer > 0),
    "`affinities` other than the graph's" = training$affinities != "graph",
    "`train_on` other than the means" = training$train_on != "means",
    "an `image`" = !is.null(settings$network$image)
  )
  if (any(departures)) names(which.max(departures))
}

# The automatic values for a map of `n` cells, once its prototypes are resolved.
usual_map <- function(settings, n) {
  width <- feature_width(settings$preprocess)
  is_wide <- width > 32
  is_small <- n <= max_small_map_cells && width <= max_unreduced_features
  is_large <- n > 10000 && settings$n_components == 2 && settings$training$affinities == "graph"
  usual <- list(
    hidden = if (is_wide) c(128, 64, 64, 64, 64) else c(64, 64, 64, 64, 32, 32),
    dof = if (is_large) 0.5 else 1,
    # A map that will be refined only has to arrange its clusters.
    steps = clamp(400 + n / 5, 500, if (settings$refine) 800 else 2500),
    batch_size = if (n > 10000) 1024 else if (n > 500) 512 else 256,
    input_noise = clamp(log(20000 / n) / 2, 0, 1),
    rate_factor = 1, exaggeration = 3, gravity = 0.04
  )
  if (settings$network$prototypes > 0) {
    # This network only arranges the clusters, and gravity is what keeps related ones together.
    utils::modifyList(usual, list(
      hidden = rep(32, 6), dof = 1, steps = 600, batch_size = 256, input_noise = 0.5, gravity = 0.3
    ))
  } else if (is_small && is.null(departure_from_tsne(settings))) {
    # A narrow network with many small steps draws a small map about as well, in under half the
    # time. It does not cope with the noise of hundreds of features that were not reduced.
    utils::modifyList(usual, list(
      hidden = c(if (is_wide) c(128, 48) else c(48, 48), 48, 32, 32),
      steps = max(400 + n / 2.4, 500), batch_size = 256, input_noise = 0.75 * usual$input_noise,
      rate_factor = 1.5, exaggeration = 2
    ))
  } else {
    usual
  }
}
