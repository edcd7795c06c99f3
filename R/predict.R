#' Place new cells on a map
#'
#' Projection is deterministic, and a cell's result does not depend on the other cells in the call.
#'
#' @section Matching features:
#' Features are matched by name: exactly, or else ignoring case and the difference between `_`, `-`,
#' `.` and a space. Their order and any extra features do not matter. If either side has no names,
#' they are matched by position. Up to a third of the features that the model uses may be missing:
#' they are filled with the reference's means, with a warning.
#'
#' @param object A model from [vptsne()].
#' @param newdata A matrix, sparse matrix or data frame with a row per cell, or one cell as a
#'   vector, holding the same kind of values as the reference did. Without it, `predict()` returns
#'   the reference's coordinates.
#' @param type `"embedding"` for map coordinates, `"latent"` for the VAE's posterior means, or
#'   `"reconstruction"` for denoised values of the features that the model uses. Reconstructions are
#'   in the input's units, except that a Gaussian VAE returns counts log-normalised.
#' @param ... Must be empty.
#' @inheritParams vptsne
#' @return A matrix with a row per cell, in order and with the cells' names.
#' @examples
#' new <- seq(5, 150, by = 5)
#' fit <- vptsne(iris[-new, 1:4], seed = 1)
#' head(predict(fit, iris[new, 1:4]))
#' head(predict(fit, iris[new, 1:4], type = "reconstruction"))
#' @export
predict.vptsne <- function(object, newdata, type = "embedding", ..., threads = NULL) {
  rlang::check_dots_empty()
  check_model(object)
  check_choice(type, c("embedding", "latent", "reconstruction"))
  if (type != "embedding") {
    check_has_vae(object, paste0('`type = "', type, '"`'))
  } else if (missing(newdata)) {
    return(object$embedding)
  }
  rlang::check_required(newdata)
  predict_query(new_query(object, newdata, "newdata", threads), type)
}

# New cells, checked against a model and ready for the engine.
new_query <- function(object, newdata, arg, threads, call = caller_env()) {
  threads <- resolve_threads(threads, call)
  if (is.numeric(newdata) && is.null(dim(newdata))) {
    newdata <- t(newdata)
  }
  cells <- as_cells(newdata, arg, call = call)
  slots <- match_features(object, cells, call)
  check_new_values(profile_values(cells, slots, threads, call), object, cells$arg, call)
  list(object = object, cells = cells, slots = slots, threads = threads)
}

run_query <- function(query, task, call) {
  cells <- engine_cells(query$cells, query$slots)
  run_engine(task, list(model = query$object$parameters, cells = cells), query$threads, call = call)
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
