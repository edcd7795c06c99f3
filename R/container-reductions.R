# Models fitted on a container's reduction. Another object's "pca" is another space under the same
# name, so new cells are either shown to share the reference's reduction, or are taken through its
# loadings, or are refused.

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
    cells$origin$fingerprint <- .Call(wrap__data_checksum, as.vector(cells$loadings))
  }
  cells
}

# The same, with the way from expression values to the reduction if one can be found.
training_reduction_cells <- function(reader, name, dims, arg, call = caller_env()) {
  cells <- reduction_cells(reader, name, dims, arg, call)
  cells$origin$row_keys <- row_keys(cells$values)
  cells$origin$projector <- find_projector(reader, cells, call)
  cells
}

# Tries the usual recipes, and keeps one only if it reproduces the reduction. A projector has just
# the parts of a model that preprocessing reads.
find_projector <- function(reader, reduced, call) {
  assay <- reduced$origin$assay
  layer <- intersect(normalised_layers, reader$layers(assay))[1]
  if (is.null(rownames(reduced$loadings)) || is.na(layer)) {
    return(NULL)
  }
  normalised <- layer_cells(reader, assay, layer, reduced$arg, call)
  genes <- match(rownames(reduced$loadings), normalised$feature_names)
  if (anyNA(genes) || normalised$n_cells != reduced$n_cells) {
    return(NULL)
  }
  values <- normalised$values[sort(genes), , drop = FALSE]
  centre <- sums_by(values, "row") / reduced$n_cells
  variance <- (sums_by(values^2, "row") - reduced$n_cells * centre^2) / (reduced$n_cells - 1)
  base <- list(
    selected = sort(genes) - 1, centre = centre, unit = 1,
    rotation = unname(reduced$loadings[order(genes), , drop = FALSE])
  )
  # Seurat's ScaleData() scales and clips; scater's runPCA() only centres, or scales on request.
  sd <- sqrt(pmax(variance, 1e-24))
  scalings <- list(
    list(spread = sd, clip = 10), list(spread = sd^0, clip = 1e4), list(spread = sd, clip = 1e4)
  )
  for (cells in expression_sources(reader, normalised, call)) {
    projector <- new_projector(cells, base, call)
    for (scaling in scalings) {
      projector$parameters$preprocessor[names(scaling)] <- scaling
      if (reproduces(projector, cells, reduced, call)) {
        return(projector)
      }
    }
  }
  NULL
}

# Counts come first, normalised as Seurat or as scater does, so that a raw query will do.
expression_sources <- function(reader, normalised, call) {
  assay <- normalised$origin$assay
  if (!"counts" %in% reader$layers(assay)) {
    return(list(normalised))
  }
  counts <- layer_cells(reader, assay, "counts", normalised$arg, call)
  if (!identical(dimnames(counts$values), dimnames(normalised$values))) {
    return(list(normalised))
  }
  library_size <- mean(sums_by(counts$values, "column"))
  list(counts, log2_normalise(counts, library_size, counts$feature_names), normalised)
}

# logNormCounts() scales to each object's own mean library, so a query's logcounts are on another
# scale than the reference's. This uses the reference's.
log2_normalise <- function(cells, library_size, features) {
  known <- loose_spelling(cells$feature_names) %in% loose_spelling(features)
  totals <- sums_by(cells$values[known, , drop = FALSE], "column")
  scaled <- Matrix::t(Matrix::t(cells$values) * (library_size / pmax(totals, 1e-12)))
  cells$values <- log1p(scaled) / log(2)
  cells$origin$library_size <- library_size
  cells
}

new_projector <- function(cells, preprocessor, call) {
  raw <- cells$origin$layer == "counts" && is.null(cells$origin$library_size)
  transform <- if (raw) "counts" else "none"
  totals <- if (raw) sums_by(cells$values, "row")
  preprocessor$transform <- list(name = transform, shares = totals / sum(totals))
  profile <- profile_values(cells, seq_len(cells$n_features), resolve_threads(NULL, call), call)
  list(
    features = cells$feature_names,
    origin = cells$origin,
    input = describe_input(cells, profile),
    settings = list(preprocess = list(transform = transform)),
    parameters = list(preprocessor = preprocessor)
  )
}

# A projector is stored with `shares` whatever its transform.
projector_preprocessor <- function(projector) {
  preprocessor <- projector$parameters$preprocessor
  if (preprocessor$transform$name == "none") preprocessor$transform$shares <- NULL
  preprocessor
}

reproduces <- function(projector, cells, reduced, call) {
  query <- list(
    object = projector, cells = cells, slots = seq_len(cells$n_features),
    threads = resolve_threads(NULL, call)
  )
  cells$n_cells == reduced$n_cells &&
    nearly_equal(run_query(query, "preprocess", call), reduced$values)
}

nearly_equal <- function(found, expected) {
  isTRUE(max(abs(found - expected)) <= 1e-3 * max(abs(expected)))
}

reduced_cells_for_model <- function(object, reader, assay, layer, arg, threads, call) {
  origin <- object$origin
  if (!is.null(layer)) check_available(layer, reader$layers(assay), reader$layer_word, arg, call)
  for (name in reader$reductions[order(reader$reductions != origin$reduction)]) {
    if (ncol(reader$reduction(name)$values) >= max(origin$dims)) {
      cells <- reduction_cells(reader, name, origin$dims, arg, call)
      cells$feature_names <- object$features
      if (shares_reduction(origin, cells)) {
        return(cells)
      }
    }
  }
  projector <- origin$projector
  if (is.null(projector)) {
    cli::cli_abort(c(
      "The model was fitted on the reduction {examples(origin$reduction)}, which {.arg {arg}} does
       not share.",
      i = "It could not be rebuilt from its loadings, as after regression, Harmony or subsetting.",
      i = "Fit the model on counts, with {.arg batch} if samples need aligning. If you have the
           cells' coordinates in that very reduction, pass the matrix to {.fn predict}."
    ), call = call)
  }
  cells <- cells_for_model(projector, reader, arg, assay, layer, threads, call)
  if (!is.null(projector$origin$library_size)) {
    cells <- log2_normalise(cells, projector$origin$library_size, projector$features)
  }
  query <- new_query(projector, cells, arg, threads, call = call)
  values <- name_matrix(run_query(query, "preprocess", call), cells$cell_names, NULL)
  replace(as_cells(values, arg), c("annotations", "origin"), cells[c("annotations", "origin")])
}

# Merging objects can put two spaces under one name and one set of loadings. So loadings count only
# as a last resort, and never if some cells are the reference's and some are not.
shares_reduction <- function(origin, cells) {
  known <- row_keys(cells$values) %in% origin$row_keys
  same_loadings <- isTRUE(origin$fingerprint == cells$origin$fingerprint)
  all(known) || (is.null(origin$projector) && same_loadings && !any(known))
}

# A number that tells a cell's coordinates from any other's, and comes out the same everywhere.
row_keys <- function(values) {
  unname(values[, 1] - values[, ncol(values)] / 2)
}
