# A *projector* takes expression values to a container's reduction, such as its PCA. It is a list
# shaped like a model, with only the parts that preprocessing reads.

# Tries Seurat's and scater's usual normalisations and scalings, and keeps one only if it reproduces
# the reduction. Returns the `projector` and the expression `cells` that it reads, or NULL. The
# genes' moments come from all cells, and each recipe is tested on a subsample.
find_projector <- function(reader, reduced, call) {
  assay <- reduced$origin$assay
  layer <- intersect(normalised_layers, reader$layers(assay))[1]
  if (is.null(rownames(reduced$loadings)) || is.na(layer)) {
    return(NULL)
  }
  threads <- resolve_threads(NULL, call)
  normalised <- ready_cells(layer_cells(reader, assay, layer, reduced$arg, call), threads, call)
  genes <- match(rownames(reduced$loadings), normalised$feature_names)
  if (anyNA(genes) || anyDuplicated(genes) || normalised$n_cells != reduced$n_cells) {
    return(NULL)
  }
  rows <- spaced_rows(reduced$n_cells)
  selected <- sort(genes) - 1
  found <- expression_source(reader, normalised, rows, selected, threads, call)
  moments <- expression_moments(found$cells, found$transform, selected, threads, call)
  base <- list(
    transform = moments$transform, selected = selected, centre = moments$mean, unit = 1,
    rotation = unname(reduced$loadings[order(genes), , drop = FALSE])
  )
  # Seurat's ScaleData() scales and clips; scater's runPCA() only centres, or scales on request.
  sd <- sqrt(pmax(moments$variance, 1e-24))
  scalings <- list(
    list(spread = sd, clip = 10), list(spread = sd^0, clip = 1e4), list(spread = sd, clip = 1e4)
  )
  for (scaling in scalings) {
    preprocessor <- c(base, scaling)
    rebuilt <- preprocessed(found$subsample, preprocessor, threads, call)
    if (nearly_equal(rebuilt, reduced$values[rows, ])) {
      projector <- new_projector(found, preprocessor, threads, call)
      return(list(projector = projector, cells = found$cells))
    }
  }
  NULL
}

preprocessed <- function(cells, preprocessor, threads, call, slots = seq_len(cells$n_features)) {
  arguments <- list(preprocessor = preprocessor, cells = engine_cells(cells, slots))
  run_engine("preprocess", arguments, threads, call = call)
}

# The `cells` and `transform` that reproduce the normalised values, and the `rows` of those cells as
# `subsample`. Counts that are normalised as in Seurat or scater are preferred, so that a query
# needs only raw counts.
expression_source <- function(reader, normalised, rows, selected, threads, call) {
  source <- function(cells, transform) {
    list(cells = cells, transform = transform, subsample = load_cells(cells, rows, threads, call))
  }
  values <- function(source) {
    ones <- rep(1, length(selected))
    preprocessed(source$subsample, list(
      transform = source$transform, selected = selected, centre = 0 * ones, spread = ones,
      clip = 1e4, rotation = NULL, unit = 1
    ), threads, call)
  }
  as_it_is <- source(normalised, list(name = "none"))
  assay <- normalised$origin$assay
  names <- c("cell_names", "feature_names")
  counts <- if ("counts" %in% reader$layers(assay)) {
    layer_cells(reader, assay, "counts", normalised$arg, call)
  }
  if (!identical(counts[names], normalised[names])) {
    return(as_it_is)
  }
  counts <- ready_cells(counts, threads, call)
  expected <- values(as_it_is)
  seurat <- source(counts, list(name = "counts", shares = numeric(counts$n_features)))
  if (nearly_equal(values(seurat), expected)) {
    return(seurat)
  }
  # logNormCounts() scales to each object's own mean library size. The reference's is recovered from
  # its normalised values, so that a query can be scaled to the same.
  subsample <- engine_cells(as_it_is$subsample)
  value_summary <- summarise_values(subsample, counts$n_features, NULL, NULL, threads, call)
  totals <- amounts_at(value_summary, 2)$totals
  library_size <- stats::median(totals[totals > 0])
  conversion <- list(total = library_size, to = 2, slots = seq_len(counts$n_features))
  counts$origin$library_size <- library_size
  counts$hint <- NULL
  scater <- if (isTRUE(library_size > 0)) {
    source(convert_cells(counts, conversion, threads, call), list(name = "none"))
  }
  if (!is.null(scater) && nearly_equal(values(scater), expected)) scater else as_it_is
}

# The `selected` genes' `mean` and `variance` after the `transform`. A "counts" transform is
# returned with each gene's share of all counts in `shares`.
expression_moments <- function(cells, transform, selected, threads, call) {
  parts <- map_blocks(
    cells, moments_block, transform, selected, threads, threads = threads, call = call
  )
  total <- function(term) Reduce(`+`, lapply(parts, function(part) part$n_cells * term(part)))
  mean <- total(function(part) part$mean) / cells$n_cells
  squares <- total(function(part) part$variance + (part$mean - mean)^2)
  if (transform$name == "counts") {
    counts <- total(function(part) part$counts)
    transform$shares <- counts / sum(counts)
  }
  list(transform = transform, mean = mean, variance = squares / (cells$n_cells - 1))
}

moments_block <- function(block, transform, selected, threads, call) {
  moments <- function(transform, selected) {
    arguments <- list(cells = engine_cells(block), transform = transform, selected = selected)
    run_engine("moments", arguments, threads, call = call)
  }
  all <- seq_len(block$n_features) - 1
  counts <- if (transform$name == "counts") moments(list(name = "none"), all)$mean
  c(moments(transform, selected), list(counts = counts, n_cells = block$n_cells))
}

new_projector <- function(source, preprocessor, threads, call) {
  cells <- source$cells
  settings <- list(preprocess = list(transform = preprocessor$transform$name))
  inspection <- inspect_cells(source$subsample, settings$preprocess, threads, call)
  list(
    features = cells$feature_names,
    origin = cells$origin,
    input = describe_input(cells, inspection, preprocessor, threads, call),
    settings = settings,
    parameters = list(preprocessor = preprocessor)
  )
}

# In model format 1 a projector has `shares` even without a transform, so they are dropped here.
projector_preprocessor <- function(projector) {
  preprocessor <- projector$parameters$preprocessor
  if (preprocessor$transform$name == "none") preprocessor$transform$shares <- NULL
  preprocessor
}

# The reduction's values for a query that was matched to a projector.
project_query <- function(query, call) {
  request <- list(preprocessor = projector_preprocessor(query$object))
  join_blocks(query_blocks(query, project_block, request, call))
}

project_block <- function(block, request, call) {
  preprocessed(block, request$preprocessor, request$threads, call, request$slots)
}
