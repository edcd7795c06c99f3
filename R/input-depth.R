# Sequencing depth: records the reference's library sizes by group of similar cells, and warns if a
# query's differ.

# Depths are compared only if the query has genes for at least this share of the reference's counts.
min_depth_coverage <- 0.7

# For each non-empty summarised cell, its `depth` (log library size) and its `direction` (its first
# 20 preprocessed features, scaled to unit length). NULL if normalisation has made the library sizes
# unrecoverable.
cell_depths <- function(inspection, preprocessor, threads, call) {
  kind <- inspection$kind
  if (!isTRUE(kind$stepped) && (kind$name != "counts" || is_even(kind))) {
    return(NULL)
  }
  amounts <- amounts_at(inspection, kind$base)
  filled <- amounts$totals > 0
  arguments <- list(preprocessor = preprocessor, cells = inspection$sampled)
  features <- run_engine("preprocess", arguments, threads, call = call)
  list(
    depth = log(amounts$totals[filled] / if (kind$stepped) amounts$leasts[filled] else 1),
    direction = unit_rows(features[filled, seq_len(min(ncol(features), 20)), drop = FALSE])
  )
}

unit_rows <- function(x) {
  x / pmax(sqrt(rowSums(x^2)), 1e-30)
}

# Clusters the cells by direction, and returns each cluster's mean `direction` and median `depth`.
# Cell types differ in depth severalfold, so a sample of sorted cells must be compared with cells of
# its own type. The clusters are few, because finer ones would split by depth itself.
group_depths <- function(cells) {
  if (length(cells$depth) < min_compared_cells) {
    return(NULL)
  }
  starts <- spread_out(cells$direction, clamp(length(cells$depth) %/% 20, 1, 16))
  group <- rep(1, length(cells$depth))
  if (nrow(starts) > 1) {
    # The warnings are of an empty cluster or of no convergence, and neither matters here.
    found <- suppressWarnings(stats::kmeans(cells$direction, starts, 20, algorithm = "Lloyd"))
    group <- found$cluster
  }
  members <- unname(Filter(function(rows) length(rows) >= 5, split(seq_along(group), group)))
  centre <- function(rows) colMeans(cells$direction[rows, , drop = FALSE])
  list(
    direction = unit_rows(do.call(rbind, lapply(members, centre))),
    depth = vapply(members, function(rows) stats::median(cells$depth[rows]), 0)
  )
}

# Starting centres for k-means: up to `count` rows of `directions`, each the furthest from those
# already chosen, so that rare cell types get a centre.
spread_out <- function(directions, count) {
  chosen <- 1
  nearest <- rep(-1, nrow(directions))
  for (i in seq_len(count - 1)) {
    nearest <- pmax(nearest, directions %*% directions[chosen[i], ])
    chosen <- c(chosen, which.min(nearest))
  }
  unique(directions[chosen, , drop = FALSE])
}

# The ratio of the query's depth to that of similar reference cells, or NULL unless they differ by
# over a third beyond sampling error. A third costs blood cells about five points of accuracy.
depth_ratio <- function(query, call) {
  reference <- query$object$input$profile$depths
  if (is.null(reference) || isTRUE(query$rescaled) || coverage(query) < min_depth_coverage) {
    return(NULL)
  }
  new <- cell_depths(query$inspection, projector_preprocessor(query$object), query$threads, call)
  if (length(new$depth) >= min_compared_cells) {
    nearest <- max.col(tcrossprod(new$direction, reference$direction), "first")
    ratios <- new$depth - log(coverage(query)) - reference$depth[nearest]
    # The standard error of the median.
    error <- 1.25 * stats::mad(ratios) / sqrt(length(ratios))
    # A query that falls almost wholly in one cluster may be a rare type within it, with a depth of
    # its own, so it gets a wider limit.
    limit <- if (max(tabulate(nearest)) > 0.8 * length(nearest)) 1.5 else 4 / 3
    if (abs(stats::median(ratios)) - 2 * error > log(limit)) exp(stats::median(ratios))
  }
}

warn_of_depth <- function(ratio, arg) {
  cli::cli_warn(c(
    "{.arg {arg}} has about {signif(ratio, 1 + (ratio > 1))} times the sequencing depth of
     similar cells in the reference.",
    `!` = "That moves every cell, so coordinates and scores are less reliable.",
    i = "Use {.fn map_sample}, which allows for depth."
  ), class = "vptsne_other_depth")
}
