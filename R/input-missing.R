# Decides how to fill in the model's features that a query lacks, and warns of them.

# A feature that was not measured is filled with the reference's mean, and a gene that was dropped
# for being undetected is filled with zero. Either can be absent or be a column of zeros, so names
# alone cannot tell the two apart. The ubiquitous features can: they are never undetected, so if
# they are missing they were not measured.
with_missing_features <- function(query) {
  padded <- padded_features(query)
  query$slots[query$slots %in% padded] <- 0L
  zeros <- if (length(padded) == 0 && !maps_shared_genes(query)) undetected_genes(query)
  if (length(zeros) > 0) attr(query$slots, "zeros") <- zeros
  warn_of_missing(query, padded, zeros)
  query
}

# The positions of the features that nearly every reference cell has. For genes these are the 200
# most often detected, or the top quarter if that is fewer.
ubiquitous_features <- function(object) {
  detected <- object$input$profile$detected
  if (!is.null(reference_shares(object))) {
    order(-detected)[seq_len(min(200, length(detected) %/% 4))]
  } else if (!object$input$whole) {
    intersect(used_features(object), which(detected >= 0.9))
  }
}

# The positions of the model's features that are all zero in the query and seem to be padding for
# features that were not measured.
padded_features <- function(query) {
  object <- query$object
  in_reference <- object$input$profile$detected
  in_query <- query$inspection$detected
  if (is.null(in_reference) || query$inspection$n_cells < min_compared_cells ||
    !any(in_query > 0)) {
    return(NULL)
  }
  # The number of cells that should have each feature, at this query's depth.
  expected <- query$inspection$n_cells * in_reference *
    min(sum(in_query) / sum(in_reference[in_query > 0]), 1)
  present <- query$slots[query$slots > 0]
  testable <- function(features) intersect(features, present[expected[present] >= 10])
  ubiquitous <- testable(ubiquitous_features(object))
  if (is.null(reference_shares(object))) {
    return(ubiquitous[in_query[ubiquitous] == 0])
  }
  # A few ubiquitous genes can truly be unexpressed. Few variable genes are ubiquitous, so the
  # commonly detected variable genes are tested separately.
  variable <- testable(intersect(used_features(object), which(in_reference >= 0.6)))
  many_zero <- function(genes, share) length(genes) >= 8 && mean(in_query[genes] == 0) > share
  if (many_zero(ubiquitous, 0.05) || many_zero(variable, 0.25)) {
    present[in_query[present] == 0 & expected[present] >= 3]
  }
}

# The positions of the absent genes that seem to have been dropped for being undetected: the absent
# genes must be mostly rare ones.
undetected_genes <- function(query) {
  object <- query$object
  in_reference <- object$input$profile$detected
  absent <- query$absent
  if (is.null(in_reference) || is.null(reference_shares(object)) || length(absent) == 0) {
    return(NULL)
  }
  rare <- mean(in_reference[absent]) < mean(in_reference[-absent]) / 2
  # Some ubiquitous genes, such as the mitochondrial ones, are often dropped on purpose.
  if (rare && isTRUE(mean(ubiquitous_features(object) %in% absent) < 0.1)) {
    setdiff(absent[in_reference[absent] < 0.5], query$ambiguous)
  }
}

warn_of_missing <- function(query, padded, zeros) {
  object <- query$object
  used <- used_features(object)
  missing <- c(query$absent, padded)
  lacked <- intersect(used, missing)
  share <- sum(reference_shares(object)[missing])
  shared <- maps_shared_genes(query)
  notes <- c(
    if (length(padded) > 0) {
      "{.arg {query$cells$arg}} has only zeros for {big(length(padded))} of the features that such
       cells should have ({examples(object$features[padded] %||% padded)}), as if padded. They
       were taken as not measured."
    },
    if (shared && length(lacked) > length(used) / 2 && share > max_missing_share) {
      "{.arg {query$cells$arg}} has only {big(length(used) - length(lacked))} of the model's
       {big(length(used))} variable genes. For a gene panel, fit the reference on its genes."
    } else if (!shared && length(lacked) > 0) {
      paste(
        "{.arg {query$cells$arg}} lacks {big(length(lacked))} of the model's {big(length(used))}
         features ({examples(object$features[lacked] %||% lacked)}), which were",
        if (length(zeros) == 0) "filled with the reference's means." else "taken as undetected."
      )
    },
    if (!shared && length(query$ambiguous) > 0) {
      "{examples(unique(object$features[query$ambiguous]))} could mean more than one feature."
    }
  )
  if (share > if (length(notes) > 0) 0 else if (shared) 1 else 0.01) {
    notes <- c(notes, "{signif(100 * share, 2)}% of the reference's counts are in the
      {big(length(missing))} absent {cli::qty(length(missing))}feature{?s}.")
  }
  if (length(notes) > 0) {
    effect <- if (query$mapping) "Labels and places" else "Coordinates and scores"
    cli::cli_warn(c(notes, i = paste(effect, "are affected.")), class = "vptsne_missing_features")
  }
}
