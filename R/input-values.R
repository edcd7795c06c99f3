# What a matrix's values are like: whether they are usable, and whether they are counts.

# Cytometry panels and principal components stay within this many features.
max_panel_features <- 60

profile_values <- function(cells, slots, threads, call = caller_env()) {
  as_profile(map_blocks(cells, survey_values, slots, threads, call))
}

# One block's counts of each kind of value. It refuses unusable ones.
survey_values <- function(block, slots, threads, call) {
  survey <- run_engine("survey", list(cells = engine_cells(block, slots)), threads, call = call)
  extreme <- survey$extreme$value %||% 0
  location <- if (extreme != 0 || is.na(extreme)) locate(block, slots, survey$extreme)
  # Beyond this, squares would overflow.
  if (is.na(extreme) || abs(extreme) > 1e100) {
    cli::cli_abort(c(
      "{.arg {block$arg}} has {location}.",
      i = "Values must be finite, present and below 1e100. Replace such values or remove their
           cells; no cell is dropped for you."
    ), call = call)
  }
  c(survey, list(largest = abs(extreme), location = location))
}

as_profile <- function(surveys) {
  total <- function(name) Reduce(`+`, lapply(surveys, `[[`, name))
  # This quantile of the non-zero magnitudes, rounded down to a power of two.
  magnitude <- function(quantile) {
    reached <- cumsum(total("exponents")) >= max(floor(quantile * total("non_zero")), 1)
    c(0, 2^(-1022:1024))[match(TRUE, reached, nomatch = 1)]
  }
  extreme <- surveys[[which.max(vapply(surveys, `[[`, 0, "largest"))]]
  c(list(
    negative = total("negative") / max(total("non_zero"), 1),
    whole = total("fractional") == 0,
    median = magnitude(0.5),
    high = magnitude(0.99)
  ), extreme[c("largest", "location")])
}

locate <- function(cells, slots, entry) {
  name <- function(at, name) if (is.null(name)) at else paste0(at, " (", examples(name), ")")
  cell <- as.integer(entry$cell + 1)
  feature <- match(entry$slot + 1, slots)
  value <- entry$value
  # Only R tells NA from NaN.
  if (is.na(value)) value <- take_cells(cells, cells$view[cell] %||% cell)[feature]
  paste0(
    format(value), " in cell ", name(cells$rows[cell] %||% cell, cells$cell_names[cell]),
    ", feature ", name(feature, cells$feature_names[feature])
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
