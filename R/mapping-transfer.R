#' Transfer labels from a reference to new cells
#'
#' **Superseded.** This function keeps working, but the way to label cells is to give `labels` to
#' [vptsne()] and call [map_sample()]. That is more accurate on a sample from elsewhere, finds types
#' that the reference lacks, and needs no reference cells.
#'
#' Each new cell's nearest reference cells vote, the nearer with more weight. Neighbours are found
#' among the model's preprocessed, batch-aligned features, which keep far more than the map does. A
#' label with fewer cells than `k` is not outvoted for that.
#'
#' Every cell gets some label, even one of a type that the reference lacks, and often with high
#' confidence.
#'
#' @inheritParams predict.vptsne
#' @param reference The labelled cells, in any form that `newdata` takes. The model keeps no copy of
#'   them. They need not be the cells that it was fitted on.
#' @param labels A label for each reference cell, a data frame of several such columns, or for a
#'   container or an AnnData file their names. Cells labelled `NA` do not vote.
#' @param newdata The cells to label, as for [predict.vptsne()].
#' @param k The number of voters.
#' @param reference_batch,reference_values Like `batch` and `values`, for the reference.
#' @return A data frame with a row per new cell: its `label`, of the same type as `labels`, and the
#'   `confidence`, which is that label's share of the vote. With several label columns these are for
#'   the first, and each also has `label_<name>` and `confidence_<name>`.
#' @examples
#' new <- seq(5, 150, by = 5)
#' fit <- vptsne(iris[-new, 1:4], seed = 1)
#' votes <- transfer_labels(fit, iris[-new, 1:4], iris$Species[-new], iris[new, 1:4])
#' table(votes$label, truth = iris$Species[new])
#' @export
transfer_labels <- function(object, reference, labels, newdata, ..., k = 15, batch = NULL,
                            reference_batch = NULL, threads = NULL, values = "auto",
                            reference_values = "auto") {
  rlang::check_dots_empty()
  check_model(object)
  check_whole(k, min = 1, max = 1000)
  rlang::check_required(newdata)
  reference <- new_query(
    object, reference, "reference", threads, reference_batch, "reference_batch",
    values = reference_values
  )
  query <- new_query(object, newdata, "newdata", threads, batch, values = values)
  label_query(query, reference, labels, k)
}

label_query <- function(query, reference, labels, k, call = caller_env()) {
  columns <- per_cell_columns(labels, reference$cells, "labels", call)
  # With no label columns, this call raises the error that says what `labels` must be.
  if (length(columns) == 0) per_cell_values(labels, reference$cells, "labels", call)
  choices <- lapply(columns, label_choices, call)
  features <- lapply(list(reference = reference, query = query), function(query) {
    values <- run_query(query, "features", call)
    cosine <- query$object$settings$training$metric == "cosine"
    if (cosine) unit_rows(values) else values
  })
  votes <- Map(function(labels, choices) {
    voters <- which(!is.na(labels))
    k <- min(k, length(voters))
    check_memory(8 * k * query$cells$n_cells, "The vote", "Lower `k`", call)
    run_engine("vote", list(
      reference = features$reference[voters, , drop = FALSE],
      labels = match(labels[voters], choices) - 1, queries = features$query, k = k
    ), query$threads, call = call)
  }, columns, choices)
  by_column <- function(name) {
    matrix(as.numeric(unlist(lapply(votes, `[[`, name))), ncol = length(votes))
  }
  answers <- list(labels = by_column("label") + 1, confidence = pmin(by_column("confidence"), 1))
  per_cell(query$cells, label_columns(choices, answers))
}
