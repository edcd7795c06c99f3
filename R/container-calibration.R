# Calibration for a model that is fitted on a container's principal components.
#
# Those were found with the calibration cells among the rest, whose own noise then spreads them
# wider than any new cell is. So they are given the places that they would have had as new cells:
# the components are found again without them, and turned onto the container's.

# The `rows` of the reduction as the engine takes them, or NULL if they need no change.
with_unseen_calibration <- function(cells, rows, options, threads, call) {
  stored <- cells$origin$projector$parameters$preprocessor
  if (is.null(stored) || is.null(options$vae) ||
    !nearly_equal(crossprod(stored$rotation), diag(cells$n_features))) {
    return(NULL)
  }
  run <- function(task, ...) run_engine(task, list(...), threads, call = call)
  held <- run("calibration_cells", count = length(rows), options = options) + 1
  # Deep cells are too large to hold them all, and their components need fewer.
  room <- affordable_cells(length(rows), cell_size(cells$expression, threads, call))
  others <- seq_along(rows)[-held]
  others <- others[unique(round(seq(1, length(others), length.out = room)))]
  expression <- some_cells(cells$expression, rows[c(others, held)], threads, call)
  own <- seq_along(others)
  scaled <- any(stored$spread != 1)
  recipe <- preprocess_spec(
    stored$transform$name, features = stored$selected + 1, n_features = length(stored$selected),
    scale = scaled, clip = stored$clip, n_pcs = min(max(cells$origin$dims), 500)
  )
  alone <- list(preprocess = recipe, vae = NULL, seed = options$seed)
  again <- run(
    "fit_cell_model", cells = engine_cells(view_of(expression, own)), batches = NULL, gpu = NULL,
    options = cell_model_options(alone, "markers")
  )$fitted$model$preprocessor
  scores <- preprocessed(expression, again, threads, call)
  scores <- scores * again$unit * if (scaled) 1 else again$spread[1]

  values <- cells$values[rows, , drop = FALSE]
  # The rotation that takes the other cells nearest to where the container has them.
  parts <- svd(crossprod(scores[own, , drop = FALSE], values[others, , drop = FALSE]))
  turned <- scores[-own, , drop = FALSE] %*% tcrossprod(parts$u, parts$v)
  values[held, ] <- sweep(turned, 2, colMeans(values[others, , drop = FALSE]), "+")
  engine_cells(as_cells(values, cells$arg))
}
