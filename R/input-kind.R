# Decides what *kind* of values a matrix has, unless the user has stated it. A kind is a list whose
# `name` is one of:
#
# * "counts": whole or fractional, also when scaled to a common library size;
# * "logged": log(1 + x) of such counts, to a `base` that is either `certain` or a guess;
# * "scaled": centred on each gene;
# * "raw" or "transformed": a cytometry or antibody panel's intensities;
# * "other": such as principal components and pixels.
#
# Counts and logged values also have these fields, measured with any logarithm undone:
#
# * `total`: the median library size;
# * `spread`: a robust standard deviation of the log library sizes;
# * `least`: the median of the cells' smallest non-zero values;
# * `misfit`: how far each cell's small values are from whole multiples of its smallest;
# * `stepped`: whether the misfit is near 0, so that the original counts can be recovered. It is
#   FALSE for counts that are already whole.

# Cytometry panels and principal components stay within this many features.
max_panel_features <- 60
# A panel with all its instrument's channels can be this wide.
max_channels <- 200
# The largest value that logged expression can have. `MAX_LOGGED` in summary.rs is the same.
max_logged <- 30
# Values are not guessed to be logged if this share of the non-zero ones, or more, is negative.
max_logged_negative <- 0.01
# The largest value that a transformed intensity can have.
max_transformed <- 15
# Values are `stepped` if their `misfit` is below this.
max_step_misfit <- 0.04

# The kind's name for each choice of the user's argument `values`.
stated_kinds <- list(
  auto = NULL, counts = "counts", logged = "logged", scaled = "scaled", intensities = "raw",
  transformed = "transformed"
)

stated_kind <- function(values, arg = "values", call = caller_env()) {
  check_choice(values, names(stated_kinds), arg = arg, call = call)
  stated_kinds[[values]]
}

# The name of the argument in which the user states the kind of values of the input `arg`.
values_argument <- function(arg) {
  if (arg == "reference") "reference_values" else "values"
}

# The advice that ends each message that rests on a guessed kind. NULL if the kind was stated.
guess_cure <- function(cells) {
  arg <- values_argument(cells$arg)
  if (is.null(cells$stated)) paste0("If that is misjudged, say what the values are in `", arg, "`.")
}

# The name of the first rule that holds is the kind. The rules' variables are defined in
# `value_signs()`. `hint` is what the input's context suggests, and settles doubtful cases:
#
# * "counts" or "raw": that kind is expected;
# * "panel": the query of a panel's model, or a file from an unknown instrument;
# * "cytometer": data of a known instrument;
# * "layer": a container's counts layer with few features;
# * "none": there is no context.
kind_rules <- alist(
  other = filled == 0,
  raw = hint == "raw" && linear,
  raw = hint == "cytometer" && sizes$peaks[4] > max_transformed,
  counts = hint %in% c("none", "layer") && gene_panel,
  raw = panel && bright && (long_tailed || hint != "none"),
  counts = hint == "layer" && whole && negative == 0,
  raw = hint == "layer" && linear,
  transformed = panel && faint,
  other = narrow && hint != "counts",
  scaled = negative > 0.25,
  logged = loggable && logarithm$certain,
  counts = negative == 0 && (hint == "counts" && linear || counted),
  logged = loggable && sparse && largest > 2,
  logged = microarray,
  other = TRUE
)

# The variables of `kind_rules`: the statistics in `seen` (input-summary.R), and the tests below.
# `peaks` has the 1%, 50%, 95% and 99% quantiles of the cells' largest magnitudes.
value_signs <- function(seen, names, hint) {
  peaks <- seen$sizes$peaks
  narrow <- seen$width <= max_panel_features
  sparse <- seen$filled <= 0.95
  # A panel's negative values are small beside its positive ones, unlike those of centred data.
  panel <- (narrow && hint != "counts" || seen$negative > 0 && seen$width <= max_channels) &&
    -seen$sizes$ends[1] <= 0.4 * seen$sizes$ends[2]
  bright <- peaks[2] >= 50 && peaks[2] < 1e7 && isTRUE(mean(seen$sizes$high > 15) >= 1 / 4)
  c(seen, list(
    hint = hint, narrow = narrow, sparse = sparse, panel = panel, bright = bright,
    faint = peaks[2] > 1 && peaks[4] <= max_transformed,
    # Raw intensities have a long upper tail, both within each channel and among the cells' peaks.
    long_tailed = peaks[4] >= 1.8 * peaks[2] && seen$sizes$tail >= 5,
    linear = seen$negative == 0 && (seen$whole || !could_be_logged(seen)),
    loggable = seen$negative == 0 && !seen$whole && seen$largest > 1 && could_be_logged(seen),
    logarithm = best_logarithm(seen, sparse),
    counted = looks_counted(seen, sparse),
    # Only the features' names tell high counts of a few genes from a cytometer's intensities.
    gene_panel = narrow && all(
      seen$width >= 15, seen$whole, seen$negative == 0, sparse,
      seen$largest >= 5 * seen$middle, if (is.null(names)) !bright else !are_channels(names)
    ),
    # A microarray gives every gene a non-zero level, which is published as its log2.
    microarray = all(
      seen$width > max_channels, !seen$whole, !sparse, seen$negative < max_logged_negative,
      seen$middle > 2, peaks[2] > 8, could_be_logged(seen)
    )
  ))
}

# The summary has more than one entry in `amounts` only if it tried undoing logarithms.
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

# The "logged" kind with the likeliest base, or NULL if no base was tried. Undoing the right
# logarithm gives multiples of one count, or else equal library sizes. Failing both, the base is
# guessed: 2 if the cells' median peak is above 9, about the natural logarithm of 10,000, and
# otherwise e.
best_logarithm <- function(seen, sparse) {
  kinds <- lapply(seen$amounts[-1], function(amounts) gene_kind("logged", amounts, TRUE))
  best <- function(measure) kinds[[which.min(vapply(kinds, `[[`, 0, measure))]]
  if (length(kinds) == 0) {
    return(NULL)
  }
  # Dense values of any kind have nearly equal totals, so they must meet a far stricter limit.
  even <- is_even(best("spread")) && (sparse || best("spread")$spread < 1e-4)
  if (best("misfit")$stepped && !(even && best("spread")$stepped)) {
    best("misfit")
  } else if (even) {
    best("spread")
  } else {
    replace(kinds[[1 + (seen$sizes$peaks[2] > 9)]], "certain", FALSE)
  }
}

gene_kind <- function(name, amounts, certain = NULL, stepped = amounts$misfit < max_step_misfit) {
  fields <- amounts[c("base", "total", "least", "spread", "misfit")]
  Filter(Negate(is.null), c(list(name = name), fields, list(stepped = stepped, certain = certain)))
}

# The kind of the `cells`' values, stated or guessed. `seen` is their survey and summary, and
# `names` are those of the features in use.
kind_of_values <- function(seen, cells, names, hint, call) {
  signs <- value_signs(seen, names, hint %||% "none")
  name <- cells$stated %||% first_rule(kind_rules, signs)
  if (!is.null(cells$stated)) check_possible(name, seen, cells$arg, call)
  counts <- amounts_at(seen, NULL)
  switch(name,
    counts = gene_kind(name, counts, stepped = !seen$whole && counts$misfit < max_step_misfit),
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

# Refuses a stated kind that the values contradict.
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

# Whether all cells have nearly the same library size, as after normalisation.
is_even <- function(kind) {
  isTRUE(kind$spread < 0.02)
}

# Whether logged values are log(1 + counts), with no size factor.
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
    transformed = "transformed intensities or components",
    other = "other measurements"
  )
}
