# Inspects and checks the values that a model or layout is learned from, and picks their transform.

# Returns the `survey`, a summary of the `sampled` cells (from `engine_cells()`) and the `kind` of
# values in one list. `preprocess` is the user's spec, with its automatic settings still NULL.
inspect_training <- function(cells, survey, sampled, preprocess, threads, call) {
  used <- seq_len(cells$n_features)
  if (!is.null(preprocess$features)) used <- select_features(preprocess$features, cells, call)
  channels <- marker_channels(used, cells$feature_names)
  summary <- summarise_values(sampled, cells$n_features, channels, NULL, threads, call)
  inspection <- c(survey, summary)
  hint <- if (identical(preprocess$transform, "counts")) "counts" else cells$hint
  kind <- kind_of_values(inspection, cells, cells$feature_names[used], hint, call)
  c(inspection, list(kind = kind))
}

# As `inspect_training()`, for cells in memory that have not yet been surveyed or sampled.
inspect_cells <- function(cells, preprocess, threads, call = caller_env()) {
  slots <- seq_len(cells$n_features)
  survey <- survey_cells(cells, slots, cells$n_features, threads, call)
  sampled <- view_of(cells, spaced_rows(cells$n_cells))
  inspect_training(cells, survey, engine_cells(sampled), preprocess, threads, call)
}

automatic_transform <- function(vae, kind) {
  if (identical(vae$likelihood, "negative_binomial")) {
    return("counts")
  }
  switch(kind$name, counts = "counts", raw = "asinh", "none")
}

# The asinh cofactor: the instrument's, if known. Otherwise it is 150 for values that look like flow
# cytometry's, which run a hundred times as high as mass cytometry's and are not whole, and
# `default` for the rest.
automatic_cofactor <- function(inspection, instrument, default) {
  peak <- inspection$sizes$peaks[2]
  if (identical(instrument$kind, "flow") && !is.null(instrument$cofactor)) {
    # Some instruments declare a range far above the values that they write.
    return(min(instrument$cofactor, signif(inspection$sizes$peaks[4] / 50, 1)))
  }
  is_flow <- peak > 4000 && (inspection$negative > 0 || !inspection$whole)
  instrument$cofactor %||% if (is_flow) 150 else default
}

# What the engine takes the values to measure: "counts", "markers", or the base of logged counts.
engine_scale <- function(transform, kind) {
  logged <- transform == "none" && kind$name == "logged"
  if (transform == "counts") "counts" else if (logged) kind$base else "markers"
}

check_training_values <- function(inspection, settings, cells, call = caller_env()) {
  transform <- settings$preprocess$transform
  arg <- cells$arg
  countable <- inspection$whole || inspection$kind$name == "counts" && !is_even(inspection$kind)
  problem <- if (transform == "counts" && inspection$negative > 0) {
    c(
      "{.arg {arg}} has negative values, so it cannot be counts.",
      i = "Pass raw counts, or use {.code preprocess_spec(transform = \"none\")}."
    )
  } else if (identical(settings$vae$likelihood, "negative_binomial") &&
    !(transform == "counts" && countable && inspection$largest < 1e9)) {
    c(
      "The negative-binomial likelihood needs raw counts in {.arg {arg}}, and
       {.code transform = \"counts\"}.",
      i = "Pass raw counts, or use {.code vae_spec(likelihood = \"gaussian\")}."
    )
  } else if (transform == "none" && inspection$largest > 1e6 * inspection$high) {
    c(
      "{.arg {arg}} has {inspection$location}, over a million times its usual values.",
      i = "It would flatten all other differences. Correct it, remove the cell, or use
           {.code preprocess_spec(transform = \"asinh\")}."
    )
  }
  if (!is.null(problem)) cli::cli_abort(problem, call = call)
  check_support(inspection, settings$vae$likelihood, arg, call)
  warn_of_training_values(inspection, settings$preprocess, cells, call)
}

warn_of_training_values <- function(inspection, preprocess, cells, call) {
  if (preprocess$transform != "counts") {
    if (is.null(cells$origin$reduction)) {
      warn_of_dominant_columns(inspection, cells, preprocess, call)
    }
  } else if (isTRUE(inspection$kind$certain) && is.null(cells$stated)) {
    cli::cli_warn(c(
      "{.arg {cells$arg}} looks like {describe_kind(inspection$kind, FALSE)}, but is read as
       counts.",
      i = "Leave {.arg transform} NULL, or pass raw counts.", i = guess_cure(cells)
    ), class = "vptsne_other_scale")
  }
}

check_support <- function(survey, likelihood, arg, call) {
  if (identical(likelihood, "bernoulli") && (survey$negative > 0 || survey$largest > 1)) {
    cli::cli_abort(c(
      "{.arg {arg}} must lie between 0 and 1 for the Bernoulli likelihood.",
      i = "Rescale it, or fit with {.code vae_spec(likelihood = \"gaussian\")}."
    ), call = call)
  }
}
