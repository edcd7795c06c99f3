# Automatic values are resolved here and in spec-resolve-map.R, and stored in the model.

# The fewest cells that make a map, or a batch or sample whose effect can be fitted.
min_cells <- 10

resolve_max_cells <- function(training, refine) {
  training$max_cells %||% if (refine) 250000 else 100000
}

# The most cells that preprocessing and the VAE learn from. The means, the components, the VAE and
# its prior have all converged by this many.
max_model_cells <- 50000

# By default, more features than this are reduced to principal components.
max_unreduced_features <- 100

# Fills in every automatic value. `inspection` is from `inspect_training()`, and `n_model` is the
# number of cells that preprocessing and the VAE learn from.
resolve_settings <- function(settings, cells, inspection, n_model, call = caller_env()) {
  n_calibration <- if (is.null(settings$vae)) 0 else calibration_cells(settings$vae, n_model, call)
  if (!is.null(settings$network$image)) {
    # All pixels are listed as features, since selection by variance would drop any that are always
    # blank.
    pixels <- seq_len(cells$n_features)
    settings$preprocess <- fill(
      settings$preprocess, transform = "none", features = pixels, n_pcs = 0
    )
  }
  settings$preprocess <- resolve_preprocess(
    settings$preprocess, settings$vae, cells, inspection, n_model - n_calibration, call
  )
  if (is.null(settings$network)) {
    settings$vae <- vae_as_map(settings, call)
  }
  if (!is.null(settings$vae)) {
    width <- feature_width(settings$preprocess)
    settings$vae <- resolve_vae(settings$vae, n_model, n_calibration, width)
  }
  resolve_map(settings, cells, call)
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

resolve_preprocess <- function(spec, vae, cells, inspection, n_training, call) {
  if (is.null(spec$transform)) {
    spec$transform <- automatic_transform(vae, inspection$kind)
    if (spec$transform == "asinh") {
      spec$cofactor <- automatic_cofactor(inspection, cells$instrument, spec$cofactor)
    }
  }
  if (spec$transform == "asinh") spec$cofactor <- resolve_cofactor(spec, cells, call)
  counts <- spec$transform == "counts"
  if (!is.null(spec$features)) {
    spec$features <- select_features(spec$features, cells, call)
    spec$n_features <- length(spec$features)
  }
  spec <- fill(spec, n_features = if (counts) 2000 else Inf, scale = counts)
  spec$n_features <- min(spec$n_features, cells$n_features)
  is_wide <- spec$n_features > max_unreduced_features
  spec <- fill(spec, n_pcs = if (counts) 20 else if (is_wide) 50 else 0)
  spec$n_pcs <- min(spec$n_pcs, spec$n_features, n_training - 1)
  spec
}

# One cofactor, or one for each of the cells' features.
resolve_cofactor <- function(spec, cells, call) {
  cofactor <- spec$cofactor
  # A cofactor per input feature also covers the non-gene features that were left out.
  if (!is.null(cells$kept) && length(cofactor) == length(cells$other_types)) {
    cofactor <- cofactor[cells$kept]
  }
  if (length(cofactor) == 1 && is.null(names(cofactor))) {
    return(cofactor)
  }
  all <- seq_len(cells$n_features)
  used <- if (is.null(spec$features)) all else feature_positions(spec$features, cells, call)
  given <- if (!is.null(names(cofactor)) && !is.null(cells$feature_names)) {
    # Named cofactors may include channels that the data lacks.
    match_namings(names(cofactor), NULL, cells$feature_names, cells$aliases)$columns
  } else if (length(cofactor) %in% c(1, length(all))) {
    all
  } else if (length(cofactor) == length(used)) {
    used
  }
  if (!all(used %in% given)) {
    if (length(cofactor) == 1) {
      return(unname(cofactor))
    }
    lacking <- setdiff(used, given)
    lacking <- cells$feature_names[lacking] %||% lacking
    cli::cli_abort(c(
      "{.arg cofactor} has {length(cofactor)} values, but none for {examples(lacking)}.",
      i = "Give one for all {length(used)} features, or one for each, in order or by name."
    ), call = call)
  }
  cofactor <- unname(rep_len(cofactor, length(given)))
  replace(rep(cofactor[1], length(all)), given[!is.na(given)], cofactor[!is.na(given)])
}

# The number of values per cell after preprocessing.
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
  spec$batch_size <- without_short_group(spec$batch_size, spec$batch_norm)
  # The VAE starts as PCA, which with a full code and fixed noise is already close to its goal.
  starts_close <- spec$likelihood == "gaussian" && is.numeric(spec$noise) && !spec$batch_norm &&
    spec$latent >= min(width, 64)
  fill(spec,
    hidden = if (width > 24) 128 else 64,
    steps = round(if (starts_close) clamp(n / 10, 300, 600) else clamp(n / 4, 600, 2000)),
    learning_rate = if (starts_close) 1e-3 else 3e-3,
    prior_components = round(clamp(sqrt(n) / 4, 1, 64)),
    calibration_cells = n_calibration
  )
}

# Without a network the VAE's code is the map. So narrow a code needs a deeper VAE and more steps.
vae_as_map <- function(settings, call) {
  if (is.null(settings$vae)) abort_needs_vae("network = NULL", call)
  spec <- fill(settings$vae, latent = settings$n_components, hidden = c(128, 64, 64), steps = 3000)
  if (spec$latent != settings$n_components) {
    cli::cli_abort(c(
      "With {.code network = NULL} the VAE's code is the map, but {.arg latent} is {spec$latent} and
       {.arg n_components} is {settings$n_components}.",
      i = "Leave {.arg latent} NULL."
    ), call = call)
  }
  spec
}

abort_needs_vae <- function(setting, call) {
  cli::cli_abort(c(
    "{.code {setting}} needs a VAE, but {.arg vae} is NULL.",
    i = "Leave it at its default, or use {.code vae = vae_spec()}."
  ), call = call)
}

resolve_perplexity <- function(perplexity, n_cells, where, usual, call) {
  limit <- (n_cells - 1) / 3
  if (!is.null(perplexity) && perplexity > limit) {
    cli::cli_abort(c(
      "{.arg perplexity} is {perplexity}, but {big(n_cells)} cells{where} allow at most
       {floor(limit * 100) / 100}.",
      i = "Lower it, or leave it NULL to have it chosen."
    ), call = call)
  }
  perplexity %||% min(usual, limit)
}
