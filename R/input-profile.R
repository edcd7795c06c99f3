# Builds the record of its training input that a model keeps, for comparing queries with. The record
# has the survey's totals (input-summary.R), the `kind` of values, and a `profile`. Models in format
# 1 have only the totals. The profile has:
#
# * `detected`: for each feature, the share of cells in which it is not zero;
# * `shares`: for logged genes, each gene's share of the counts;
# * `depths`: for genes, the sequencing depth of clusters of similar cells (input-depth.R);
# * `high` and `departure`: for a panel, those statistics of its channels after any asinh;
# * `peak`: the 1%, 50% and 95% quantiles of the cells' largest magnitudes.

describe_input <- function(cells, inspection, preprocessor, threads, call) {
  transform <- preprocessor$transform
  profile <- list(detected = signif(inspection$detected, 2))
  if (transform$name == "counts" || inspection$kind$name == "logged") {
    # A model of counts already has exact shares, in its preprocessor.
    shares <- amounts_at(inspection, inspection$kind$base)$shares
    if (transform$name != "counts") profile$shares <- signif(shares, 2)
    profile$depths <- group_depths(cell_depths(inspection, preprocessor, threads, call))
  }
  channels <- intersect(inspection$channels, preprocessor$selected + 1)
  if (length(channels) == 0) channels <- inspection$channels
  sizes <- sizes_after(inspection, channels, transform$cofactor, threads, call)
  if (!is.null(channels)) {
    profile$high <- replace(rep(NA, inspection$width), channels, sizes$high)
    profile$departure <- sizes$departure
  }
  profile$peak <- sizes$peaks[1:3]
  c(
    cells[c("n_cells", "n_features")],
    inspection[c("negative", "whole", "median", "high", "largest")],
    list(kind = inspection$kind, profile = profile, aliases = stored_aliases(cells$aliases)),
    if (!is.null(cells$instrument)) cells["instrument"]
  )
}

# Each feature's share of the reference's counts, if it has counts.
reference_shares <- function(object) {
  transform <- object$parameters$preprocessor$transform
  if (transform$name == "counts") transform$shares else object$input$profile$shares
}

# The share of the reference's counts that is in the query's features.
coverage <- function(query) {
  shares <- reference_shares(query$object)
  if (is.null(shares)) 1 else max(1 - sum(shares[-query$slots]), 1e-6)
}

# The kind of the reference's values (input-kind.R). `origin$library_size` marks a reduction that
# scater normalised. A model in format 1 has no kind, so it is taken as counts or as unknown.
reference_kind <- function(object) {
  input <- object$input
  total <- object$origin$library_size
  counted <- object$settings$preprocess$transform == "counts" &&
    (input$whole || input$largest > max_logged)
  if (!is.null(total)) {
    list(name = "logged", base = 2, certain = TRUE, total = total, spread = 0)
  } else {
    input$kind %||% list(name = if (counted) "counts" else "unknown")
  }
}
