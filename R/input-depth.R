# Sequencing depth: what a model keeps of its reference's, and how a query's compares.

# Each cell's `depth`, the log of its number of counts, and its `direction`. NULL if that number was
# normalised away.
cell_depths <- function(seen, preprocessor, threads, call) {
  kind <- seen$kind
  if (!isTRUE(kind$stepped) && (kind$name != "counts" || is_even(kind))) {
    return(NULL)
  }
  amounts <- amounts_at(seen, kind$base)
  filled <- amounts$totals > 0
  arguments <- list(preprocessor = preprocessor, cells = seen$lent)
  features <- run_engine("preprocess", arguments, threads, call = call)
  list(
    depth = log(amounts$totals[filled] / if (kind$stepped) amounts$leasts[filled] else 1),
    direction = unit_rows(features[filled, seq_len(min(ncol(features), 20)), drop = FALSE])
  )
}

unit_rows <- function(x) {
  x / pmax(sqrt(rowSums(x^2)), 1e-30)
}

# Kinds of cell differ in depth severalfold, so a sorted sample is held against its own kind. The
# groups are few, or they would follow depth itself.
group_depths <- function(cells) {
  if (length(cells$depth) < min_compared_cells) {
    return(NULL)
  }
  starts <- spread_out(cells$direction, clamp(length(cells$depth) %/% 20, 1, 16))
  group <- rep(1, length(cells$depth))
  if (nrow(starts) > 1) {
    # Neither an empty group nor an unfinished run matters here.
    found <- suppressWarnings(stats::kmeans(cells$direction, starts, 20, algorithm = "Lloyd"))
    group <- found$cluster
  }
  members <- unname(Filter(function(own) length(own) >= 5, split(seq_along(group), group)))
  centre <- function(own) colMeans(cells$direction[own, , drop = FALSE])
  list(
    direction = unit_rows(do.call(rbind, lapply(members, centre))),
    depth = vapply(members, function(own) stats::median(cells$depth[own]), 0)
  )
}

# Up to `count` of the rows, each the furthest from those before it, so that rare kinds get one.
spread_out <- function(directions, count) {
  chosen <- 1
  nearest <- rep(-1, nrow(directions))
  for (i in seq_len(count - 1)) {
    nearest <- pmax(nearest, directions %*% directions[chosen[i], ])
    chosen <- c(chosen, which.min(nearest))
  }
  unique(directions[chosen, , drop = FALSE])
}

# The query's depth over that of the reference's cells of the same kinds, if they differ enough to
# matter. That is surely by a third, which costs blood cells about five points of accuracy.
depth_ratio <- function(query, call) {
  own <- query$object$input$profile$depths
  if (is.null(own) || isTRUE(query$rescaled) || coverage(query) < 0.7) {
    return(NULL)
  }
  new <- cell_depths(query$seen, projector_preprocessor(query$object), query$threads, call)
  if (length(new$depth) >= min_compared_cells) {
    nearest <- max.col(tcrossprod(new$direction, own$direction), "first")
    ratios <- new$depth - log(coverage(query)) - own$depth[nearest]
    error <- 1.25 * stats::mad(ratios) / sqrt(length(ratios))
    # A sample of one group may be a rare type within it, with a depth of its own.
    limit <- if (max(tabulate(nearest)) > 0.8 * length(nearest)) 1.5 else 4 / 3
    if (abs(stats::median(ratios)) - 2 * error > log(limit)) exp(stats::median(ratios))
  }
}

warn_of_depth <- function(ratio, arg) {
  cli::cli_warn(c(
    "{.arg {arg}} has about {signif(ratio, 1 + (ratio > 1))} times the sequencing depth of like
     cells in the reference.",
    `!` = "That moves every cell, so places, labels and scores are less sure.",
    i = "Use {.fn map_sample}, or give it a new {.arg batch}: both allow for depth."
  ), class = "vptsne_other_depth")
}
