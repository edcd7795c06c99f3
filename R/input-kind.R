# The one place that decides what values are, unless the user has said. A kind has a `name`:
#
# * "counts", whole or not, and also when scaled to a common total;
# * "logged": log(1 + x) of such, to a `base`, which is `certain` or a guess;
# * "scaled": centred on each gene;
# * "raw" or "transformed" intensities, of a panel;
# * "other", such as components and pixels.
#
# For the first two, with any logarithm undone: `total` is the cells' usual one and `spread` that of
# its logarithm, and in `stepped` values a cell has only multiples of its least.

# Cytometry panels and principal components stay within this many features.
max_panel_features <- 60
# A panel with all its instrument's channels can be this wide.
max_channels <- 200
# No logarithm of a gene's amount is larger.
max_logged <- 30
# With a greater share of negative values, none are guessed to be logarithms.
max_logged_negative <- 0.01
# Nor is a transformed intensity larger than this.
max_transformed <- 15

# The kind that each choice of the argument `values` states.
stated_kinds <- list(
  auto = NULL, counts = "counts", logged = "logged", scaled = "scaled", intensities = "raw",
  transformed = "transformed"
)

stated_kind <- function(values, arg = "values", call = caller_env()) {
  check_choice(values, names(stated_kinds), arg = arg, call = call)
  stated_kinds[[values]]
}

values_argument <- function(arg) {
  if (arg == "reference") "reference_values" else "values"
}

# Ends each message that rests on a guess of the kind.
guess_cure <- function(cells) {
  arg <- values_argument(cells$arg)
  if (is.null(cells$stated)) paste0("If that is misjudged, say what the values are in `", arg, "`.")
}

# The first rule that holds gives the kind. The terms are those of `value_signs()`. A `hint` settles
# doubtful cases: it is "counts" or "raw" if those are expected, "panel" for the query of a panel's
# model or an unknown instrument's file, "cytometer" for a known one's, "layer" for a few features
# in a container's counts, and otherwise "none".
kind_rules <- alist(
  other = filled == 0,
  raw = hint == "raw" && linear,
  raw = hint == "cytometer" && sizes$peaks[4] > max_transformed,
  counts = hint %in% c("none", "layer") && gene_panel,
  raw = panel && bright && (tailed || hint != "none"),
  counts = hint == "layer" && whole && negative == 0,
  raw = hint == "layer" && linear,
  transformed = panel && dim,
  other = narrow && hint != "counts",
  scaled = negative > 0.25,
  logged = loggable && logarithm$certain,
  counts = negative == 0 && (hint == "counts" && linear || counted),
  logged = loggable && sparse && largest > 2,
  logged = arrayed,
  other = TRUE
)

value_signs <- function(seen, names, hint) {
  peaks <- seen$sizes$peaks
  narrow <- seen$width <= max_panel_features
  sparse <- seen$filled <= 0.95
  # Intensities are large only when positive.
  panel <- (narrow && hint != "counts" || seen$negative > 0 && seen$width <= max_channels) &&
    -seen$sizes$ends[1] <= 0.4 * seen$sizes$ends[2]
  bright <- peaks[2] >= 50 && peaks[2] < 1e7 && isTRUE(mean(seen$sizes$high > 15) >= 1 / 4)
  c(seen, list(
    hint = hint, narrow = narrow, sparse = sparse, panel = panel, bright = bright,
    dim = peaks[2] > 1 && peaks[4] <= max_transformed,
    # Raw intensities have a long tail, in each channel and in the cells' brightest.
    tailed = peaks[4] >= 1.8 * peaks[2] && seen$sizes$tail >= 5,
    linear = seen$negative == 0 && (seen$whole || !could_be_logged(seen)),
    loggable = seen$negative == 0 && !seen$whole && seen$largest > 1 && could_be_logged(seen),
    logarithm = best_logarithm(seen, sparse),
    counted = looks_counted(seen, sparse),
    # Only names tell bright counts of a few genes from a cytometer's.
    gene_panel = narrow && all(
      seen$width >= 15, seen$whole, seen$negative == 0, sparse,
      seen$largest >= 5 * seen$middle, if (is.null(names)) !bright else !are_channels(names)
    ),
    # An array gives every gene a level, which is published as its log2.
    arrayed = all(
      seen$width > max_channels, !seen$whole, !sparse, seen$negative < max_logged_negative,
      seen$middle > 2, peaks[2] > 8, could_be_logged(seen)
    )
  ))
}

could_be_logged <- function(seen) {
  length(seen$amounts) > 1 && seen$largest <= max_logged
}

looks_counted <- function(seen, sparse) {
  if (seen$whole) {
    pixels <- seen$largest <= 255 && seen$median >= 32
    return(seen$largest > 1 && !pixels)
  }
  even <- is_even(amounts_at(seen, NULL))
  long_tailed <- seen$largest > max(if (!even) 12, 10 * seen$middle)
  # Removing ambient RNA leaves most counts near whole numbers.
  near_whole <- seen$largest > 1.5 && seen$median >= 0.5 && seen$off_whole < 0.12
  (sparse || even) && (long_tailed || near_whole)
}

# Undoing the right logarithm gives back the steps of whole counts, or else even totals. Failing
# both, only base 2 takes a cell's peak far above the natural logarithm of 10,000.
best_logarithm <- function(seen, sparse) {
  kinds <- lapply(seen$amounts[-1], function(amounts) gene_kind("logged", amounts, TRUE))
  best <- function(measure) kinds[[which.min(vapply(kinds, `[[`, 0, measure))]]
  if (length(kinds) == 0) {
    return(NULL)
  }
  # Many values of any kind have nearly even totals if none is zero.
  even <- is_even(best("spread")) && (sparse || best("spread")$spread < 1e-4)
  if (best("misfit")$stepped && !(even && best("spread")$stepped)) {
    best("misfit")
  } else if (even) {
    best("spread")
  } else {
    replace(kinds[[1 + (seen$sizes$peaks[2] > 9)]], "certain", FALSE)
  }
}

gene_kind <- function(name, amounts, certain = NULL, stepped = amounts$misfit < 0.04) {
  fields <- amounts[c("base", "total", "least", "spread", "misfit")]
  Filter(Negate(is.null), c(list(name = name), fields, list(stepped = stepped, certain = certain)))
}

# `seen` is a survey and a summary of the `cells`, whose features in use have these `names`.
kind_of_values <- function(seen, cells, names, hint, call) {
  signs <- value_signs(seen, names, hint %||% "none")
  name <- cells$stated %||% first_rule(kind_rules, signs)
  if (!is.null(cells$stated)) check_possible(name, seen, cells$arg, call)
  counts <- amounts_at(seen, NULL)
  switch(name,
    counts = gene_kind(name, counts, stepped = !seen$whole && counts$misfit < 0.04),
    logged = signs$logarithm,
    list(name = name)
  )
}

# The name of the first of the `rules` that holds, or NULL.
first_rule <- function(rules, signs) {
  holds <- function(rule) isTRUE(eval(rule, signs, environment(first_rule)))
  at <- Position(holds, rules)
  if (!is.na(at)) names(rules)[at]
}

check_possible <- function(name, seen, arg, call) {
  # Logarithms of counts per million are sometimes a little negative.
  problem <- if (seen$negative > switch(name, counts = 0, logged = 0.25, 1)) {
    "has negative values"
  } else if (name == "logged" && !could_be_logged(seen)) {
    paste("has", seen$location)
  }
  if (!is.null(problem)) {
    cli::cli_abort(c(
      "{.arg {arg}} {problem}, so it cannot be {name}.",
      i = "Pass the values that you meant, or correct {.arg {values_argument(arg)}}."
    ), call = call)
  }
}

is_even <- function(kind) {
  isTRUE(kind$spread < 0.02)
}

# log(1 + counts), with no size factor.
is_unnormalised <- function(kind) {
  isTRUE(kind$stepped) && abs(kind$least - 1) < 1e-3 && !is_even(kind)
}

describe_kind <- function(kind, whole) {
  per <- if (is_even(kind)) paste(" per", big(signif(kind$total, 2)))
  logarithm <- if (isTRUE(kind$certain)) {
    paste0(" (log", if (kind$base != exp(1)) kind$base, " of 1 + counts", per, ")")
  }
  logged <- if (is_unnormalised(kind)) "logged" else "log-normalised"
  switch(kind$name,
    counts = paste0(if (is.null(per)) if (whole) "raw " else "fractional ", "counts", per),
    logged = paste0(logged, " values", logarithm),
    scaled = "scaled values",
    raw = "raw intensities",
    transformed = "transformed intensities or the like",
    other = "other measurements"
  )
}
