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

# The variables of `kind_rules`: the statistics in `inspection` (input-summary.R), and the tests
# below. `peaks` has the 1%, 50%, 95% and 99% quantiles of the cells' largest magnitudes.
value_signs <- function(inspection, names, hint) {
  peaks <- inspection$sizes$peaks
  narrow <- inspection$width <= max_panel_features
  sparse <- inspection$filled <= 0.95
  # A panel's negative values are small beside its positive ones, unlike those of centred data.
  signed_channels <- inspection$negative > 0 && inspection$width <= max_channels
  panel <- (narrow && hint != "counts" || signed_channels) &&
    -inspection$sizes$ends[1] <= 0.4 * inspection$sizes$ends[2]
  bright <- peaks[2] >= 50 && peaks[2] < 1e7 && isTRUE(mean(inspection$sizes$high > 15) >= 1 / 4)
  c(inspection, list(
    hint = hint, narrow = narrow, sparse = sparse, panel = panel, bright = bright,
    faint = peaks[2] > 1 && peaks[4] <= max_transformed,
    # Raw intensities have a long upper tail, both within each channel and among the cells' peaks.
    long_tailed = peaks[4] >= 1.8 * peaks[2] && inspection$sizes$tail >= 5,
    linear = inspection$negative == 0 && (inspection$whole || !could_be_logged(inspection)),
    loggable = inspection$negative == 0 && !inspection$whole && inspection$largest > 1 &&
      could_be_logged(inspection),
    logarithm = best_logarithm(inspection, sparse),
    counted = looks_counted(inspection, sparse),
    # Only the features' names tell high counts of a few genes from a cytometer's intensities.
    gene_panel = narrow && all(
      inspection$width >= 15, inspection$whole, inspection$negative == 0, sparse,
      inspection$largest >= 5 * inspection$middle,
      if (is.null(names)) !bright else !are_channels(names)
    ),
    # A microarray gives every gene a non-zero level, which is published as its log2.
    microarray = all(
      inspection$width > max_channels, !inspection$whole, !sparse,
      inspection$negative < max_logged_negative,
      inspection$middle > 2, peaks[2] > 8, could_be_logged(inspection)
    )
  ))
}

# The summary has more than one entry in `amounts` only if it tried undoing logarithms.
could_be_logged <- function(inspection) {
  length(inspection$amounts) > 1 && inspection$largest <= max_logged
}

looks_counted <- function(inspection, sparse) {
  if (inspection$whole) {
    pixels <- inspection$largest <= 255 && inspection$median >= 32
    return(inspection$largest > 1 && !pixels)
  }
  even <- is_even(amounts_at(inspection, NULL))
  long_tailed <- inspection$largest > max(if (!even) 12, 10 * inspection$middle)
  # Removing ambient RNA leaves most counts near whole numbers.
  near_whole <- inspection$largest > 1.5 && inspection$median >= 0.5 && inspection$off_whole < 0.12
  (sparse || even) && (long_tailed || near_whole)
}

# The "logged" kind with the likeliest base, or NULL if no base was tried. Undoing the right
# logarithm gives multiples of one count, or else equal library sizes. Failing both, the base is
# guessed: 2 if the cells' median peak is above 9, about the natural logarithm of 10,000, and
# otherwise e.
best_logarithm <- function(inspection, sparse) {
  kinds <- lapply(inspection$amounts[-1], function(amounts) gene_kind("logged", amounts, TRUE))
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
    replace(kinds[[1 + (inspection$sizes$peaks[2] > 9)]], "certain", FALSE)
  }
}

gene_kind <- function(name, amounts, certain = NULL, stepped = amounts$misfit < max_step_misfit) {
  fields <- amounts[c("base", "total", "least", "spread", "misfit")]
  Filter(Negate(is.null), c(list(name = name), fields, list(stepped = stepped, certain = certain)))
}

# The kind of the `cells`' values, stated or guessed. `inspection` is their survey and summary, and
# `names` are those of the features in use.
kind_of_values <- function(inspection, cells, names, hint, call) {
  signs <- value_signs(inspection, names, hint %||% "none")
  name <- cells$stated %||% first_rule(kind_rules, signs)
  if (!is.null(cells$stated)) check_possible(name, inspection, cells$arg, call)
  counts <- amounts_at(inspection, NULL)
  switch(name,
    counts = gene_kind(
      name, counts, stepped = !inspection$whole && counts$misfit < max_step_misfit
    ),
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
check_possible <- function(name, inspection, arg, call) {
  # Logarithms of counts per million are sometimes a little negative.
  problem <- if (inspection$negative > switch(name, counts = 0, logged = 0.25, 1)) {
    "has negative values"
  } else if (name == "logged" && !could_be_logged(inspection)) {
    paste("has", inspection$location)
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
