# What a model keeps of its input, to hold new data against: the survey's totals, the `kind`, and a
# `profile`. Format 1 has only the first.
#
# * Per feature: the share of cells in which it is `detected`; for genes, its `share` of the counts;
#   for a panel, its `high` value.
# * Per cell: quantiles of its `peak`, the largest of its values; for genes, the `depths` of kinds
#   of cell, each with its direction in the model's features.

describe_input <- function(cells, seen, preprocessor, threads, call) {
  transform <- preprocessor$transform
  profile <- list(detected = signif(seen$detected, 2))
  if (transform$name == "counts" || seen$kind$name == "logged") {
    # Counts have exact shares in the preprocessor.
    if (transform$name != "counts") profile$shares <- gene_shares(seen$glance, seen$kind)
    profile$depths <- group_depths(seen$glance, seen$kind, preprocessor, threads, call)
  }
  channels <- intersect(seen$channels, preprocessor$selected + 1)
  if (length(channels) == 0) channels <- seen$channels
  sizes <- value_sizes(seen$glance, channels, transform)
  profile[c("high", "departure")] <- sizes[c("high", "departure")]
  profile$peak <- quantile_of(sizes$peaks, c(0.01, 0.5, 0.95))
  c(
    cells[c("n_cells", "n_features")], seen[c("negative", "whole", "median", "high", "largest")],
    list(kind = seen$kind, profile = profile, aliases = stored_aliases(cells$aliases))
  )
}

gene_shares <- function(glance, kind) {
  sums <- rowsum(amounts(glance$value, kind$base), glance$slot)
  replace(numeric(glance$width), sort(unique(glance$slot)), signif(sums / sum(sums), 2))
}

# Each feature's share of the reference's counts, if it has counts.
reference_shares <- function(object) {
  transform <- object$parameters$preprocessor$transform
  if (transform$name == "counts") transform$shares else object$input$profile$shares
}

# After any asinh: each cell's peak, and for a panel each of the `channels`' high value, and their
# `departure` from a mean of 0 and a standard deviation of 1.
value_sizes <- function(glance, channels, transform) {
  glance$value <- after_asinh(glance, transform$cofactor)
  if (glance$width > max_channels) {
    return(list(peaks = by_cell(glance, max, abs(glance$value)), high = NULL, departure = NULL))
  }
  values <- glance_matrix(glance)[, channels, drop = FALSE]
  departures <- abs(colMeans(values)) + abs(log(column_spreads(values)))
  list(
    peaks = row_maxima(abs(values)), departure = quantile_of(departures, 0.9),
    high = replace(rep(NA, glance$width), channels, column_quantiles(abs(values), 0.99))
  )
}

after_asinh <- function(glance, cofactor) {
  if (is.null(cofactor)) {
    return(glance$value)
  }
  asinh(glance$value / rep_len(cofactor, glance$width)[glance$slot])
}

column_spreads <- function(values) {
  sqrt(colMeans(sweep(values, 2, colMeans(values))^2))
}
