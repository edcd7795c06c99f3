#' Place new cells on a map
#'
#' Each cell is placed as it is, whatever the other cells in the call, and always in the same place.
#' That suits cells from the reference's own run. For a sample from another day, lab or chemistry,
#' use [map_sample()].
#'
#' @section Matching features:
#' Features are matched by name: exactly, or else ignoring case, kind of separator, Ensembl versions
#' and a genome's prefix, or by a container's other names for them. Their order, extra features and
#' unused columns of text do not matter. If either side has no names, they are matched by position,
#' with a warning unless neither has any.
#'
#' Missing features get a warning. Genes that were dropped for being undetected count as zero.
#' Others, also if padded with zeros, are filled with the reference's means. The query is refused if
#' it lacks over a third of the features that the model uses and, for genes, of the counts.
#'
#' @section Values on another scale:
#' Counts, logged values and transformed intensities are converted to the model's scale where that
#' is certain, with a warning. Any other difference in scale or sequencing depth that is seen gets a
#' warning or an error that names it.
#'
#' @param object A model from [vptsne()].
#' @param newdata A matrix, sparse matrix, data frame, DelayedArray or BPCells matrix with a row
#'   per cell, one cell as a vector, files' paths as for [vptsne()], or a Seurat or
#'   SingleCellExperiment object. Without it, `predict()` returns the reference's coordinates.
#' @param type `"embedding"` for map coordinates, `"latent"` for the VAE's posterior means, or
#'   `"reconstruction"` for denoised values of the features that the model uses. Reconstructions are
#'   in the input's units, except for counts: a Gaussian VAE returns them log-normalised, and a
#'   negative-binomial VAE as expected counts per 10,000. They are batch-corrected.
#' @param batch For a model that was fitted with batches, which of them each cell is from, so that
#'   it gets that batch's correction: a value per cell, or one batch's name for all. For a Seurat
#'   object, a SingleCellExperiment or an AnnData file, a single name is always that of a column. By
#'   default the model looks for its own column, then recognises its own cells, and otherwise warns
#'   and corrects nothing.
#'
#'   Naming a new batch here is **superseded** by [map_sample()], and keeps working. The batch's
#'   correction is then fitted to these cells, which works best with hundreds. A batch with under
#'   10 cells is left uncorrected, with a warning.
#' @param BPPARAM A BiocParallel back end to run blocks of cells on, with one thread per worker
#'   unless `threads` is given. The result is the same. Workers read their own blocks from
#'   disk, so they must be able to open the files; a matrix in memory is sent to each.
#' @param ... Must be empty.
#' @inheritParams vptsne
#' @return A matrix with a row per cell, in order and with the cells' names.
#' @examples
#' new <- seq(5, 150, by = 5)
#' fit <- vptsne(iris[-new, 1:4], seed = 1)
#' head(predict(fit, iris[new, 1:4]))
#' head(predict(fit, iris[new, 1:4], type = "reconstruction"))
#' @export
predict.vptsne <- function(object, newdata, type = "embedding", ..., batch = NULL,
                           threads = NULL, device = "cpu",
                           BPPARAM = NULL, values = "auto") { # nolint: object_name_linter.
  rlang::check_dots_empty()
  check_model(object)
  check_choice(type, c("embedding", "latent", "reconstruction"))
  if (type != "embedding") {
    check_has_vae(object, paste0('`type = "', type, '"`'))
  } else if (missing(newdata)) {
    unused <- mget(c("batch", "device", "BPPARAM", "values"))
    warn_if_idle(idle(TRUE, names(unused), "without `newdata`"), unused, predict.vptsne)
    return(object$embedding)
  }
  rlang::check_required(newdata)
  query <- new_query(
    object, newdata, "newdata", threads, batch, device = device, workers = BPPARAM, values = values
  )
  predict_query(query, type)
}

predict_query <- function(query, type = "embedding", call = caller_env()) {
  object <- query$object
  names <- query$cells$cell_names
  if (type == "reconstruction") {
    check_dense_result(object, query$cells$n_cells, "Pass fewer cells at a time", call)
  }
  result <- run_query(query, type, call)
  switch(type,
    embedding = name_matrix(result, names, colnames(object$embedding)),
    latent = name_matrix(result, names, prefix = "latent_"),
    reconstruction = name_matrix(result, names, object$features[used_features(object)])
  )
}

# A value takes 4 bytes in the engine and then 8 in R.
check_dense_result <- function(object, n_cells, cure, call = caller_env()) {
  check_memory(12 * n_cells * length(used_features(object)), "The result", cure, call)
}
