# Models fitted on a container's reduction. Another object's "pca" is a different space under the
# same name. So a query must either share the reference's reduction or be projected through its
# loadings, and is otherwise refused.

reduction_cells <- function(reader, name, dims, arg, call) {
  check_available(name, reader$reductions, "reduction", arg, call)
  reduction <- reader$reduction(name)
  dims <- dims %||% seq_len(ncol(reduction$values))
  if (length(dims) == 0 || !are_whole(dims, 1, ncol(reduction$values)) || anyDuplicated(dims)) {
    requirement <- paste("different dimensions from 1 to", ncol(reduction$values))
    abort_argument(dims, requirement, FALSE, reader$dims_arg, call)
  }
  cells <- as_cells(reduction$values[, dims, drop = FALSE], arg, call = call)
  cells$annotations <- reader$annotations(cells$cell_names)
  cells$origin <- list(assay = reduction$assay, reduction = name, dims = dims)
  if (length(reduction$loadings) > 0 && ncol(reduction$loadings) >= max(dims)) {
    cells$loadings <- reduction$loadings[, dims, drop = FALSE]
    cells$origin$fingerprint <- data_checksum(as.vector(cells$loadings))
  }
  cells
}

# `reduction_cells()` for a fit. It adds each cell's key, and a projector from expression values to
# the reduction if one can be found.
training_reduction_cells <- function(reader, name, dims, arg, call = caller_env()) {
  cells <- reduction_cells(reader, name, dims, arg, call)
  cells$origin$row_keys <- row_keys(cells$values)
  found <- find_projector(reader, cells, call)
  cells$origin$projector <- found$projector
  cells$expression <- found$cells
  cells
}

nearly_equal <- function(found, expected) {
  isTRUE(max(abs(found - expected)) <= 1e-3 * max(abs(expected)))
}

# A query's coordinates in the model's reduction: from a reduction that it shares with the
# reference, or else from its expression values through the projector.
reduced_cells_for_model <- function(object, reader, assay, asked, values, arg, threads, call) {
  origin <- object$origin
  projector <- origin$projector
  layer <- by_position(asked$layer, reader$layers(assay))
  if (!is.null(layer)) check_available(layer, reader$layers(assay), reader$layer_word, arg, call)
  for (name in reader$reductions[order(reader$reductions != origin$reduction)]) {
    if (ncol(reader$reduction(name)$values) >= max(origin$dims)) {
      cells <- reduction_cells(reader, name, origin$dims, arg, call)
      cells$feature_names <- object$features
      has_enough_cells <- cells$n_cells == reader$n_cells || is.null(projector)
      if (has_enough_cells && shares_reduction(origin, cells)) {
        warn_if_partial(cells$n_cells, reader, arg)
        return(cells)
      }
    }
  }
  if (is.null(projector)) {
    cli::cli_abort(c(
      "The model was fitted on the reduction {examples(origin$reduction)}, which {.arg {arg}} does
       not share.",
      i = "It could not be rebuilt from its loadings, as after regression, Harmony or subsetting.",
      i = "Fit the model on counts, with {.arg batch} if samples need aligning. If you have the
           cells' coordinates in that very reduction, pass the matrix to {.fn predict}."
    ), call = call)
  }
  cells <- cells_for_model(projector, reader, arg, asked$assay, layer, values, threads, call)
  query <- matched_query(projector, cells, arg, threads, values = values, call = call)
  cells$depth_ratio <- depth_ratio(query, call)
  reduced <- name_matrix(project_query(query, call), cells$cell_names, object$features)
  kept <- intersect(c("annotations", "origin", "depth_ratio"), names(cells))
  replace(as_cells(reduced, arg), kept, cells[kept])
}

# Whether the `cells` are in the reference's reduction, as they are if all are reference cells.
# Merging objects can put two spaces under one name and one set of loadings. So equal loadings count
# only if there is no projector, and never if just some of the cells are the reference's.
shares_reduction <- function(origin, cells) {
  known <- row_keys(cells$values) %in% origin$row_keys
  same_loadings <- isTRUE(origin$fingerprint == cells$origin$fingerprint)
  all(known) || (is.null(origin$projector) && same_loadings && !any(known))
}

# A number for each cell that identifies its coordinates, and is the same on every platform.
row_keys <- function(values) {
  unname(values[, 1] - values[, ncol(values)] / 2)
}
