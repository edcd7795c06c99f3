# The one place that decides what values are. A kind has a `name`:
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

# `channels` are the slots that may be a panel's markers. `expected` is "counts", "raw" or "either"
# if the values come with that claim, which settles doubtful cases.
kind_of_values <- function(survey, glance, channels, expected = NULL) {
  claimed <- survey$negative == 0 && (survey$whole || survey$largest > max_logged)
  narrow <- glance$width <= max_panel_features
  name <- if (length(glance$value) == 0) {
    expected %||% "other"
  } else if (identical(expected, "raw") && claimed) {
    "raw"
  } else if (narrow && !identical(expected, "counts") ||
    survey$negative > 0 && glance$width <= max_channels) {
    panel_name(glance_matrix(glance)[, channels, drop = FALSE], !is.null(expected))
  }
  if (!is.null(name) && (narrow || name != "other")) {
    list(name = name)
  } else if (survey$negative > 0 || length(glance$value) == 0) {
    list(name = if (survey$negative > 0.25) "scaled" else "other")
  } else {
    gene_kind(survey, glance, claimed && identical(expected, "counts"))
  }
}

# Intensities are large only when positive. Raw ones also have a long tail, in each channel and in
# the cells' brightest.
panel_name <- function(values, claimed_raw) {
  sizes <- abs(values)
  peaks <- quantile_of(row_maxima(sizes), c(0.5, 0.99))
  ends <- quantile_of(values, c(0.005, 0.995))
  is_raw <- function() {
    highs <- column_quantiles(sizes, 0.99)
    tail <- quantile_of(highs / column_quantiles(sizes, 0.5), 0.5)
    mean(highs > 15) >= 1 / 4 && (claimed_raw || peaks[2] >= 1.8 * peaks[1] && isTRUE(tail >= 5))
  }
  if (-ends[1] > 0.4 * ends[2]) {
    "other"
  } else if (peaks[1] >= 50 && peaks[1] < 1e7 && is_raw()) {
    "raw"
  } else if (peaks[1] > 1 && peaks[2] <= 15) {
    "transformed"
  } else {
    "other"
  }
}

# For values that are not negative.
gene_kind <- function(survey, glance, claimed) {
  sparse <- length(glance$value) <= 0.95 * glance$n_cells * sum(glance$lent$slots > 0)
  loggable <- !survey$whole && survey$largest > 1 && survey$largest <= max_logged
  logged <- if (loggable) best_logarithm(glance, sparse)
  if (isTRUE(logged$certain)) {
    return(logged)
  }
  counts <- c(list(name = "counts"), describe_amounts(glance, glance$value, survey$whole))
  if (claimed || looks_like_counts(survey, glance, sparse, is_even(counts))) {
    counts
  } else if (!is.null(logged) && sparse && survey$largest > 2) {
    logged
  } else {
    list(name = "other")
  }
}

looks_like_counts <- function(survey, glance, sparse, even) {
  if (survey$whole) {
    pixels <- survey$largest <= 255 && survey$median >= 32
    return(survey$largest > 1 && !pixels)
  }
  long_tailed <- survey$largest > max(if (!even) 12, 10 * stats::median(glance$value))
  # Removing ambient RNA leaves most counts near whole numbers.
  near_whole <- survey$largest > 1.5 && survey$median >= 0.5 && misfit(glance$value) < 0.12
  (sparse || even) && (long_tailed || near_whole)
}

# Undoing the right logarithm gives back the steps of whole counts, or else even totals.
best_logarithm <- function(glance, sparse) {
  first <- glance$cell <= glance$cell[1] + 100
  glance[c("value", "cell")] <- list(glance$value[first], glance$cell[first])
  kinds <- lapply(c(exp(1), 2, 10), function(base) {
    c(list(name = "logged", base = base), describe_amounts(glance, amounts(glance$value, base)))
  })
  measure <- function(name) vapply(kinds, `[[`, 0, name)
  stepped <- kinds[[which.min(measure("misfit"))]]
  evenest <- kinds[[which.min(measure("spread"))]]
  # Many values of any kind have nearly even totals if none is zero.
  even <- is_even(evenest) && (sparse || evenest$spread < 1e-4)
  c(if (stepped$stepped && !(even && evenest$stepped)) stepped else evenest,
    certain = stepped$stepped || even)
}

amounts <- function(values, base) {
  if (is.null(base)) values else expm1(pmin(values * log(base), 50))
}

describe_amounts <- function(glance, values, whole = FALSE) {
  totals <- by_cell(glance, sum, values)
  least <- by_cell(glance, min, values)
  steps <- if (!whole) values / rep.int(least, rle(glance$cell)$lengths)
  steps <- steps[steps > 1.001 & steps < 10]
  error <- if (length(steps) >= 10 && any(steps > 1.5)) misfit(steps) else 1
  list(
    total = stats::median(totals), least = stats::median(least),
    spread = if (length(totals) >= 5) stats::IQR(log(totals)) / 1.35 else Inf,
    misfit = error, stepped = error < 0.04
  )
}

misfit <- function(x) {
  mean(abs(x - round(x)))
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
