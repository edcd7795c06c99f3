#' Simulate cells from a model
#'
#' Draws latent codes from the VAE's prior, and values from its likelihood. If the model uses
#' principal components, Gaussian draws vary only along those.
#'
#' @inheritParams predict.vptsne
#' @param nsim The number of cells.
#' @param seed A whole number, which leaves R's generator alone, or `NULL` to draw one from it.
#' @return A matrix with a row per cell and a column per feature that the model uses, in the units
#'   of `predict(type = "reconstruction")`.
#' @examples
#' fit <- vptsne(iris[1:4], seed = 1)
#' simulate(fit, 5, seed = 1)
#' @export
simulate.vptsne <- function(object, nsim = 1, seed = NULL, ..., threads = NULL) {
  rlang::check_dots_empty()
  check_model(object)
  check_has_vae(object, "Simulation")
  check_whole(nsim, min = 0)
  check_dense_result(object, nsim, "Lower `nsim`")
  threads <- resolve_threads(threads)
  seed <- resolve_seed(seed)
  arguments <- list(model = cell_model_of(object), count = nsim, seed = engine_seed(seed))
  cells <- run_engine("simulate", arguments, threads)
  name_matrix(cells, NULL, object$features[used_features(object)])
}
