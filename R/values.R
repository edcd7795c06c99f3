# What a matrix's values are like: whether they are usable, and whether they are counts.

# Cytometry panels and principal components stay within this many features.
max_panel_features <- 60

profile_values <- function(cells, slots, threads, call = caller_env()) {
  survey <- run_engine("survey", list(cells = engine_cells(cells, slots)), threads, call = call)
  extreme <- survey$extreme$value %||% 0
  location <- if (extreme != 0 || is.na(extreme)) locate(cells, slots, survey$extreme)
  # Beyond this, squares would overflow.
  if (is.na(extreme) || abs(extreme) > 1e100) {
    cli::cli_abort(c(
      "{.arg {cells$arg}} has {location}.",
      i = "Values must be finite, present and below 1e100. Replace such values or remove their
           cells; no cell is dropped for you."
    ), call = call)
  }
  list(
    negative = survey$negative / max(survey$non_zero, 1),
    whole = survey$fractional == 0,
    median = survey$median,
    high = survey$high,
    largest = abs(extreme),
    location = location
  )
}

locate <- function(cells, slots, entry) {
  name <- function(names, at) if (is.null(names)) at else paste0(at, " (", examples(names[at]), ")")
  cell <- as.integer(entry$cell + 1)
  feature <- match(entry$slot + 1, slots)
  value <- if (cells$by_cell) cells$values[feature, cell] else cells$values[cell, feature]
  paste0(
    format(value), " in cell ", name(cells$cell_names, cell),
    ", feature ", name(cells$feature_names, feature)
  )
}

looks_like_counts <- function(profile, n_features) {
  pixels <- profile$largest <= 255 && profile$median >= 32
  n_features > max_panel_features && profile$whole && profile$negative == 0 &&
    profile$largest > 1 && !pixels
}

check_training_values <- function(profile, settings, arg, call = caller_env()) {
  transform <- settings$preprocess$transform
  problem <- if (transform == "counts" && profile$negative > 0) {
    c(
      "{.arg {arg}} has negative values, so it cannot be counts.",
      i = "Pass raw counts, or use {.code preprocess_spec(transform = \"none\")}."
    )
  } else if (identical(settings$vae$likelihood, "negative_binomial") &&
    !(transform == "counts" && profile$whole && profile$largest < 1e9)) {
    c(
      "The negative-binomial likelihood needs raw counts in {.arg {arg}}, and
       {.code transform = \"counts\"}.",
      i = "Round estimated counts, or use {.code vae_spec(likelihood = \"gaussian\")}."
    )
  } else if (transform == "none" && profile$largest > 1e6 * profile$high) {
    c(
      "{.arg {arg}} has {profile$location}, over a million times its usual values.",
      i = "It would flatten all other differences. Correct it, remove the cell, or use
           {.code preprocess_spec(transform = \"asinh\")}."
    )
  }
  if (!is.null(problem)) cli::cli_abort(problem, call = call)
  check_support(profile, settings$vae$likelihood, arg, call)
}

check_support <- function(profile, likelihood, arg, call) {
  if (identical(likelihood, "bernoulli") && (profile$negative > 0 || profile$largest > 1)) {
    cli::cli_abort(c(
      "{.arg {arg}} must lie between 0 and 1 for the Bernoulli likelihood.",
      i = "Rescale it, or fit with {.code vae_spec(likelihood = \"gaussian\")}."
    ), call = call)
  }
}

# New cells must be on the same footing as the reference was.
check_new_values <- function(profile, object, arg, call = caller_env()) {
  reference <- object$input
  if (object$settings$preprocess$transform == "counts") {
    if (profile$negative > 0 || (reference$whole && !profile$whole)) {
      cli::cli_abort(c(
        "The model was fitted on raw counts, but {.arg {arg}} looks
         {if (profile$negative > 0) 'scaled' else 'normalised'}.",
        i = "Pass raw counts: the model normalises them itself. Round estimated counts first."
      ), call = call)
    }
  } else if (!reference$whole && looks_like_counts(profile, reference$n_features)) {
    cli::cli_abort(c(
      "The model was fitted on normalised values, but {.arg {arg}} looks like raw counts.",
      i = "Normalise {.arg {arg}} as the reference was, or fit the model on counts."
    ), call = call)
  } else {
    warn_if_rescaled(profile, reference, arg)
  }
  check_support(profile, object$settings$vae$likelihood, arg, call)
}

warn_if_rescaled <- function(profile, reference, arg) {
  difference <- if (reference$negative == 0 && profile$negative > 0.25) {
    "has many negative values and the reference had none, so it looks scaled"
  } else if (profile$median > 8 * reference$high) {
    "has far larger values than the reference had"
  } else if (profile$largest > 0 && profile$high < reference$median / 8) {
    "has far smaller values than the reference had"
  }
  if (!is.null(difference)) {
    cli::cli_warn(c(
      "{.arg {arg}} {difference}.",
      i = "New cells must be transformed and scaled exactly as the reference's were."
    ))
  }
}
