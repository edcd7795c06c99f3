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
  found <- find_projector(reader, cells, call)
  cells$origin$projector <- found$projector
  cells$expression <- found$cells
  cells
}

# Tries the usual recipes, and keeps one only if it reproduces the reduction. A projector has just
# the parts of a model that preprocessing reads. It comes with the `cells` that it read.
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
    raw <- cells$origin$layer == "counts" && is.null(cells$origin$library_size)
    totals <- if (raw) sums_by(cells$values, "row")
    base$transform <- list(name = if (raw) "counts" else "none")
    base$transform$shares <- if (raw) totals / sum(totals)
    for (scaling in scalings) {
      if (reproduces(c(base, scaling), cells, reduced, call)) {
        return(list(projector = new_projector(cells, c(base, scaling), call), cells = cells))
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
  # logNormCounts() scales to each object's own mean library, so a query is taken to the
  # reference's.
  conversion <- list(total = library_size, to = 2, slots = seq_len(counts$n_features))
  scater <- convert_cells(counts, conversion)
  scater$origin$library_size <- library_size
  scater$expected <- NULL
  list(counts, scater, normalised)
}

new_projector <- function(cells, preprocessor, call) {
  threads <- resolve_threads(NULL, call)
  settings <- list(preprocess = list(transform = preprocessor$transform$name))
  seen <- inspect_cells(cells, settings$preprocess, threads, call)
  list(
    features = cells$feature_names,
    origin = cells$origin,
    input = describe_input(cells, seen, preprocessor, threads, call),
    settings = settings,
    parameters = list(preprocessor = preprocessor)
  )
}

# Format 1 stores a projector with `shares` whatever its transform.
projector_preprocessor <- function(projector) {
  preprocessor <- projector$parameters$preprocessor
  if (preprocessor$transform$name == "none") preprocessor$transform$shares <- NULL
  preprocessor
}

reproduces <- function(preprocessor, cells, reduced, call) {
  query <- list(
    object = list(parameters = list(preprocessor = preprocessor)), cells = cells,
    slots = seq_len(cells$n_features), threads = resolve_threads(NULL, call)
  )
  cells$n_cells == reduced$n_cells &&
    nearly_equal(run_query(query, "preprocess", call), reduced$values)
}

nearly_equal <- function(found, expected) {
  isTRUE(max(abs(found - expected)) <= 1e-3 * max(abs(expected)))
}

reduced_cells_for_model <- function(object, reader, assay, asked, arg, threads, call) {
  origin <- object$origin
  projector <- origin$projector
  layer <- by_position(asked$layer, reader$layers(assay))
  if (!is.null(layer)) check_available(layer, reader$layers(assay), reader$layer_word, arg, call)
  for (name in reader$reductions[order(reader$reductions != origin$reduction)]) {
    if (ncol(reader$reduction(name)$values) >= max(origin$dims)) {
      cells <- reduction_cells(reader, name, origin$dims, arg, call)
      cells$feature_names <- object$features
      fullest <- cells$n_cells == reader$n_cells || is.null(projector)
      if (fullest && shares_reduction(origin, cells)) {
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
  cells <- cells_for_model(projector, reader, arg, asked$assay, layer, threads, call)
  query <- matched_query(projector, cells, arg, threads, call = call)
  cells$depth_ratio <- depth_ratio(query, call)
  values <- name_matrix(run_query(query, "preprocess", call), cells$cell_names, NULL)
  kept <- intersect(c("annotations", "origin", "depth_ratio"), names(cells))
  replace(as_cells(values, arg), kept, cells[kept])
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
