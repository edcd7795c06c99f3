#' Score how familiar cells are to a model
#'
#' `log_lik` is log p(x) under the VAE, estimated by importance sampling. `p_value` is a cell's rank
#' among reference cells that were held out of training, so of cells like the reference's about 5%
#' fall below 0.05. A low value means that the reference has little like this cell, and that its
#' place on the map should not be trusted. The cause may be a new population, a doublet, poor
#' quality or a batch effect. Each cell is judged alone, so in a sample from another lab most may be
#' flagged: use [map_sample()] for that.
#'
#' What is ranked is `log_lik` with some corrections, so `p_value` does not follow it exactly. A
#' typical cell of a rare type is not marked down for the type's rarity. A cell is marked down for
#' what lies outside the model's components, such as genes that the reference never expressed, or
#' mitochondrial genes that have taken over. And with the negative-binomial likelihood the trend
#' with sequencing depth is removed.
#'
#' p-values are calibrated for new cells only. With principal components, the cells that a model
#' was trained on are flagged more often, far more for a small reference, because their own noise
#' shaped the components.
#'
#' With `batch`, cells are scored after correction. A batch that the model was not fitted on is
#' scored within the components only, and its p-values are not calibrated.
#'
#' @inheritParams predict.vptsne
#' @param newdata Cells to score, as for [predict.vptsne()].
#' @param alpha Cells with a p-value below this are outliers. It is the share of ordinary cells that
#'   will be flagged; there is no correction for multiple testing.
#' @return A data frame with a row per cell: `log_lik`, `p_value` and `outlier`. Row names are the
#'   cells' names, made unique if need be.
#' @examples
#' known <- iris$Species != "setosa"
#' fit <- vptsne(iris[known, 1:4], seed = 1)
#' scores <- score_cells(fit, iris[1:4])
#' table(iris$Species, outlier = scores$outlier)
#' @export
score_cells <- function(object, newdata, ..., alpha = 0.05, batch = NULL, threads = NULL,
                        device = "cpu", BPPARAM = NULL, # nolint: object_name_linter.
                        values = "auto") {
  rlang::check_dots_empty()
  check_model(object)
  check_has_vae(object, "Scoring")
  check_number(alpha, above = 0, max = 1)
  rlang::check_required(newdata)
  query <- new_query(
    object, newdata, "newdata", threads, batch, device = device, workers = BPPARAM, values = values
  )
  score_query(query, alpha)
}

score_query <- function(query, alpha, call = caller_env()) {
  n <- query$object$settings$vae$calibration_cells
  if (1 / (n + 1) >= alpha) {
    cli::cli_warn(c(
      "No cell can be an outlier: with {n} calibration cell{?s} the smallest p-value is
       {signif(1 / (n + 1), 2)}.",
      i = "Raise {.arg alpha}, or fit with more cells or more {.arg calibration_cells}."
    ))
  }
  scores <- run_query(query, "score", call)
  per_cell(query$cells, c(scores, list(outlier = scores$p_value < alpha)))
}

# A data frame of the `columns`, with the cells' names, made unique, as row names.
per_cell <- function(cells, columns) {
  frame <- list2DF(columns)
  if (!is.null(cells$cell_names)) {
    rownames(frame) <- make.unique(paste0(cells$cell_names))
  }
  frame
}
