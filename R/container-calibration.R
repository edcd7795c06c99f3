# Calibration for a model that is fitted on a container's principal components.
#
# The container's PCA included the calibration cells, so their own noise spreads them wider than new
# cells. To give them the scores that they would have had as new cells, the PCA is repeated without
# them and rotated onto the container's.

# The `rows` of the reduction, in the engine's form, with the calibration cells' scores replaced.
# Returns NULL if there is no VAE or no projector, or if the loadings are not orthonormal.
with_unseen_calibration <- function(cells, rows, options, threads, call) {
  stored <- cells$origin$projector$parameters$preprocessor
  if (is.null(stored) || is.null(options$vae) ||
    !nearly_equal(crossprod(stored$rotation), diag(cells$n_features))) {
    return(NULL)
  }
  run <- function(task, ...) run_engine(task, list(...), threads, call = call)
  held_out <- run("calibration_cells", count = length(rows), options = options) + 1
  # Deeply sequenced cells may be too large to hold all at once, and their PCA needs fewer of them.
  n_affordable <- affordable_cells(length(rows), cell_size(cells$expression, threads, call))
  others <- seq_along(rows)[-held_out]
  others <- others[unique(round(seq(1, length(others), length.out = n_affordable)))]
  expression <- load_cells(cells$expression, rows[c(others, held_out)], threads, call)
  fitted <- seq_along(others)
  scaled <- any(stored$spread != 1)
  recipe <- preprocess_spec(
    stored$transform$name, features = stored$selected + 1, n_features = length(stored$selected),
    scale = scaled, clip = stored$clip, n_pcs = min(max(cells$origin$dims), 500)
  )
  pca_only <- list(preprocess = recipe, vae = NULL, seed = options$seed)
  refitted <- run(
    "fit_cell_model", cells = engine_cells(view_of(expression, fitted)), batches = NULL, gpu = NULL,
    options = cell_model_options(pca_only, "markers")
  )$fitted$model$preprocessor
  scores <- preprocessed(expression, refitted, threads, call)
  scores <- scores * refitted$unit * if (scaled) 1 else refitted$spread[1]

  values <- cells$values[rows, , drop = FALSE]
  # Procrustes: the rotation that takes the other cells nearest to their scores in the container.
  parts <- svd(crossprod(scores[fitted, , drop = FALSE], values[others, , drop = FALSE]))
  rotated <- scores[-fitted, , drop = FALSE] %*% tcrossprod(parts$u, parts$v)
  values[held_out, ] <- sweep(rotated, 2, colMeans(values[others, , drop = FALSE]), "+")
  engine_cells(as_cells(values, cells$arg))
}
