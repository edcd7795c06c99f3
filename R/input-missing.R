# The model's features that a query lacks.

# A feature that was not measured is taken at the reference's mean, and a gene that was dropped for
# being undetected at zero. Names alone do not say which is which: either can be absent, or a column
# of zeros. The features that nearly every cell has do say, since they are only ever unmeasured.
with_missing_features <- function(query) {
  padded <- padded_features(query)
  query$slots[query$slots %in% padded] <- 0L
  zeros <- if (length(padded) == 0 && !maps_shared_genes(query)) undetected_genes(query)
  if (length(zeros) > 0) attr(query$slots, "zeros") <- zeros
  warn_of_missing(query, padded, zeros)
  query
}

staple_features <- function(object) {
  detected <- object$input$profile$detected
  if (!is.null(reference_shares(object))) {
    order(-detected)[seq_len(min(200, length(detected) %/% 4))]
  } else if (!object$input$whole) {
    intersect(used_features(object), which(detected >= 0.9))
  }
}

padded_features <- function(query) {
  object <- query$object
  usual <- object$input$profile$detected
  found <- query$seen$detected
  if (is.null(usual) || query$seen$n_cells < min_compared_cells || !any(found > 0)) {
    return(NULL)
  }
  # The number of cells that should have each feature, at this query's depth.
  expected <- query$seen$n_cells * usual * min(sum(found) / sum(usual[found > 0]), 1)
  present <- query$slots[query$slots > 0]
  testable <- function(features) intersect(features, present[expected[present] >= 10])
  staples <- testable(staple_features(object))
  if (is.null(reference_shares(object))) {
    return(staples[found[staples] == 0])
  }
  # A few staples can truly be off. Few of the variable genes are staples, so those are judged
  # apart.
  variable <- testable(intersect(used_features(object), which(usual >= 0.6)))
  off <- function(genes, share) length(genes) >= 8 && mean(found[genes] == 0) > share
  if (off(staples, 0.05) || off(variable, 0.25)) {
    present[found[present] == 0 & expected[present] >= 3]
  }
}

undetected_genes <- function(query) {
  object <- query$object
  usual <- object$input$profile$detected
  absent <- query$absent
  if (is.null(usual) || is.null(reference_shares(object)) || length(absent) == 0) {
    return(NULL)
  }
  rare <- mean(usual[absent]) < mean(usual[-absent]) / 2
  # Some staples, such as the mitochondrial genes, are often dropped on purpose.
  if (rare && isTRUE(mean(staple_features(object) %in% absent) < 0.1)) {
    setdiff(absent[usual[absent] < 0.5], query$ambiguous)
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
