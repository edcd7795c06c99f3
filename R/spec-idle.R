# Settings that are *idle*: they cannot take effect, given the others. Each rule lists some
# settings, when they are idle, and why. `warn_if_idle()` warns of the ones that the user changed.

# One rule: if `when` holds, the `reason` for each of the `names`, as a named vector. A setting
# `within` a spec is named as in "network$dof".
idle <- function(when, names, reason, within = NULL) {
  if (!is.null(within)) names <- paste0(within, "$", names)
  if (isTRUE(when)) stats::setNames(rep(reason, length(names)), names)
}

# `asked` has arguments of the exported function `verb`, and `automatic(asked)` fills in their
# NULLs. A value that would have been chosen anyway does not count as changed, so that a fit's own
# `settings` can be passed again.
warn_if_idle <- function(reasons, asked, verb, automatic = NULL) {
  reasons <- reasons[!duplicated(names(reasons))]
  changed <- Filter(function(name) {
    path <- strsplit(name, "$", fixed = TRUE)[[1]]
    value <- Reduce(`[[`, path, asked)
    default <- default_of(path, verb)
    if (is.null(value) || same_setting(value, default)) {
      return(FALSE)
    }
    if (is.null(automatic) || !is.null(default)) {
      return(TRUE)
    }
    reset <- Reduce(function(inner, key) stats::setNames(list(inner), key), rev(path), NULL)
    chosen <- tryCatch(
      automatic(utils::modifyList(asked, reset, keep.null = TRUE)), error = function(error) NULL
    )
    !same_setting(value, Reduce(`[[`, path, chosen))
  }, names(reasons))
  if (length(changed) > 0) {
    shown <- sub("(.*)\\$(.*)", "\\1_spec(\\2)", changed)
    lines <- paste0("`", shown, "` has no effect ", reasons[changed], ".")
    cli::cli_warn(
      c(stats::setNames(lines, c("", rep("!", length(lines) - 1))), i = "Leave such settings out."),
      class = "vptsne_idle_setting"
    )
  }
}

default_of <- function(path, verb) {
  helper <- if (length(path) == 2) get(paste0(path[1], "_spec")) else verb
  default <- formals(helper)[[path[length(path)]]]
  # A default that depends on other arguments counts as automatic, and gives NULL.
  if (length(all.vars(default)) == 0) eval(default)
}

# Whether two settings are equal. A single value equals the same value repeated for every stage.
same_setting <- function(a, b) {
  is.atomic(a) && !is.null(b) && (length(a) == length(b) || 1 %in% lengths(list(a, b))) &&
    isTRUE(all(a == b))
}

# The rules below take settings whose automatic values have been filled in.
idle_in_fit <- function(settings) {
  c(
    idle_in_preprocess(settings$preprocess),
    if (!is.null(settings$vae)) idle_in_vae(settings$vae),
    if (is.null(settings$network)) idle_without_network(settings) else idle_in_map(settings)
  )
}

idle_in_preprocess <- function(spec) {
  rule <- function(...) idle(..., within = "preprocess")
  c(
    rule(spec$transform != "asinh", "cofactor", "without the asinh `transform`"),
    rule(!is.null(spec$features), "n_features", "when the `features` are named"),
    rule(!spec$scale, "clip", "without `scale = TRUE`")
  )
}

idle_in_vae <- function(spec) {
  rule <- function(...) idle(..., within = "vae")
  c(
    rule(spec$likelihood != "gaussian", "noise", "without the Gaussian likelihood"),
    rule(spec$beta == 0, c("kl_warmup", "flow"), "on training with `beta = 0`"),
    rule(length(spec$hidden) == 0, c("activation", "batch_norm"), "without hidden layers")
  )
}

idle_without_network <- function(settings) {
  reason <- "with `network = NULL`"
  c(
    idle(TRUE, setdiff(names(settings$training), c("metric", "max_cells")), reason, "training"),
    idle(!settings$refine, "perplexity", reason)
  )
}

idle_in_map <- function(settings) {
  network <- function(...) idle(..., within = "network")
  training <- function(...) idle(..., within = "training")
  lacks <- function(...) !any(c(...) %in% settings$loss)
  spec <- settings$training
  linear <- length(settings$network$hidden) == 0
  plain <- is.null(settings$network$image)
  regression <- all(settings$loss == "layout")
  departure <- departure_from_tsne(settings)
  attraction <- c("exaggeration", "exaggeration_span", "affinity_layer")
  c(
    network(lacks("tsne"), "dof", "without the t-SNE loss"),
    network(lacks("umap", "batch_umap"), "min_dist", "without the UMAP loss"),
    network(!is.null(departure), "prototypes", paste("with", departure)),
    network(plain, "filters", "without `image`"),
    network(linear, c("batch_norm", if (plain) "activation"), "without hidden layers"),
    training(lacks("tsne"), c("gravity", "affinities"), "without the t-SNE loss"),
    training(lacks("umap", "largevis"), "negative_samples", "without the UMAP or LargeVis loss"),
    training(regression, attraction, "when a `layout` is all that is learned"),
    idle(regression, "perplexity", "when a `layout` is all that is learned"),
    training(!is.null(spec$layout), "init", "when there is a `layout`"),
    training(all(spec$exaggeration == 1), "exaggeration_span", "with `exaggeration = 1`"),
    training(spec$exaggeration_span == 0, "exaggeration", "with `exaggeration_span = 0`"),
    # Any other `init` adds a first stage of training, whose gradients are always clipped.
    training(
      is.infinite(spec$clip_norm) && identical(spec$init, "random"), "clip_layers",
      "with `clip_norm = Inf`"
    )
  )
}

# Up to this many cells, the engine's neighbour search is exhaustive.
max_exhaustive_cells <- 8192

idle_in_layout <- function(settings, input, watch) {
  small <- input$n_cells <= max_exhaustive_cells
  c(
    if (!is.null(input$cells)) idle_in_preprocess(settings$preprocess),
    idle(settings$method != "barnes_hut", "theta", paste("with the", settings$method, "`method`")),
    idle(settings$early_iterations == 0, "early_exaggeration", "with `early_iterations = 0`"),
    idle(small, c("precision", "exact_cells"), "on so few cells, whose search is exact anyway"),
    idle(settings$precision == 1, "exact_cells", "with `precision = 1`"),
    idle(is.null(watch), "watch_every", "without `watch`")
  )
}
