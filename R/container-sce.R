#' Fit a map to a SingleCellExperiment
#'
#' `calculateVPTSNE()` returns the coordinates from [vptsne()]. `runVPTSNE()` stores them as a
#' reduced dimension, and the model in the object's metadata.
#'
#' Counts are log-normalised, except those of a cytometry or antibody panel of at most 60 features,
#' which get `asinh()`. Delayed and on-disk assays are read in blocks.
#'
#' @param x A SingleCellExperiment, or a SummarizedExperiment, which becomes one.
#'   `calculateVPTSNE()` also takes a matrix with a column per cell, or a file's path.
#' @param ncomponents The number of map dimensions.
#' @param assay.type The name or position of the assay to read. By default the first there is of
#'   `"exprs"` (transformed cytometry), `"counts"` and `"logcounts"`. Starting from counts lets a
#'   raw query be projected as it is.
#' @param subset_row The features to use, by name, position or a logical vector.
#' @param dimred,n_dimred The name or position of a reduced dimension to start from in place of an
#'   assay, and how many of its dimensions, or which. See [projectVPTSNE()] for what this means for
#'   a query.
#' @param altexp The name or position of an alternative experiment to read. The result is stored in
#'   `x` itself.
#' @param batch The names of `colData()` columns, or a vector, with batches to align; see
#'   [vptsne()].
#' @param transposed Whether a matrix has a row per cell.
#' @param name The name of the new reduced dimension.
#' @param ... For `calculateVPTSNE()`, passed to [vptsne()]: for example `seed`, `values`, or
#'   `labels`, which may name `colData()` columns, for [mapVPTSNE()] to give.
#'   For `runVPTSNE()`, any argument of `calculateVPTSNE()`.
#' @return A matrix with a row per cell, or `x` with the map added.
#' @seealso [vptsne_model()]
#' @examplesIf rlang::is_installed("SingleCellExperiment")
#' sce <- SingleCellExperiment::SingleCellExperiment(list(counts = t(pancreas$donor_1$counts)))
#' sce <- runVPTSNE(sce, seed = 1)
#' head(SingleCellExperiment::reducedDim(sce, "VPTSNE"))
#' @export
# nolint start: object_name_linter. These are scater's names.
calculateVPTSNE <- function(x, ncomponents = 2, assay.type = NULL, subset_row = NULL, dimred = NULL,
                            n_dimred = NULL, altexp = NULL, batch = NULL, transposed = FALSE, ...) {
  fit_experiment(
    x, ...,
    ncomponents = ncomponents, assay.type = assay.type, subset_row = subset_row, dimred = dimred,
    n_dimred = n_dimred, altexp = altexp, batch = batch, transposed = transposed
  )$embedding
}

#' @rdname calculateVPTSNE
#' @export
runVPTSNE <- function(x, ..., altexp = NULL, name = "VPTSNE") {
  x <- as_experiment(x)
  require_reader(x, "SingleCellExperiment", "x")
  check_string(name)
  fit <- fit_experiment(x, ..., altexp = altexp)
  store_in_experiment(x, list(model = fit, embedding = fit$embedding), name)
}

#' Project a SingleCellExperiment query onto a reference's map
#'
#' @inherit ProjectVPTSNE description
#' @inheritSection ProjectVPTSNE Several references
#' @inheritSection ProjectVPTSNE Models fitted on a reduction
#' @param query A SingleCellExperiment, or a SummarizedExperiment, which becomes one.
#' @param assay.type,altexp Where the query's values are. By default, where the reference's were.
#' @param reference_name The name of the reference's map, if it has several.
#' @inheritParams ProjectVPTSNE
#' @inheritParams calculateVPTSNE
#' @return `query`, with the reduced dimension, and the `colData()` columns `vptsne_log_lik`,
#'   `vptsne_p_value` and `vptsne_outlier` (if the model has a VAE), and `vptsne_label` and
#'   `vptsne_confidence` (with `labels`).
#' @examplesIf rlang::is_installed("SingleCellExperiment")
#' sce <- SingleCellExperiment::SingleCellExperiment(list(counts = t(pancreas$donor_1$counts)))
#' reference <- runVPTSNE(sce[, 1:400], seed = 1)
#' query <- projectVPTSNE(sce[, 401:472], reference)
#' table(query$vptsne_outlier)
#' @rdname project-experiment
#' @export
projectVPTSNE <- function(query, reference, labels = NULL, batch = NULL, assay.type = NULL,
                          altexp = NULL, reference_name = NULL, name = "VPTSNE", alpha = 0.05,
                          threads = NULL, device = "cpu", BPPARAM = NULL, values = "auto") {
  query <- as_experiment(query)
  require_reader(query, "SingleCellExperiment", "query")
  check_string(name)
  result <- project_container(
    query, reference, reference_name, labels, batch, altexp, assay.type, alpha, threads, device,
    BPPARAM, values
  )
  store_in_experiment(query, result, name)
}

#' Map a SingleCellExperiment sample onto a reference
#'
#' @inherit MapVPTSNE description
#' @inheritSection ProjectVPTSNE Several references
#' @inheritSection ProjectVPTSNE Models fitted on a reduction
#' @inheritParams MapVPTSNE
#' @inheritParams projectVPTSNE
#' @param query A SingleCellExperiment, or a SummarizedExperiment, which becomes one.
#' @return `query`, with the reduced dimension, and the `colData()` columns `vptsne_label`,
#'   `vptsne_confidence`, `vptsne_novelty`, `vptsne_novel`, `vptsne_population`,
#'   `vptsne_cluster`, `vptsne_artefact`, `vptsne_runner_up` and any `vptsne_carried_<name>`. The
#'   whole result of [map_sample()] is `metadata(query)$vptsne_mapping$VPTSNE`; subsetting does not
#'   change that.
#' @examplesIf rlang::is_installed("SingleCellExperiment")
#' sce <- SingleCellExperiment::SingleCellExperiment(list(exprs = t(iris[1:4])), colData = iris[5])
#' reference <- runVPTSNE(sce[, seq(51, 150, 2)], labels = "Species", seed = 1)
#' query <- mapVPTSNE(sce[, seq(2, 150, 2)], reference)
#' table(query$Species, novel = query$vptsne_novel)
#' @rdname map-experiment
#' @export
mapVPTSNE <- function(query, reference, sample = NULL, assay.type = NULL, altexp = NULL,
                      reference_name = NULL, name = "VPTSNE", threads = NULL, device = "cpu",
                      BPPARAM = NULL, values = "auto", control = NULL, probabilities = FALSE) {
  query <- as_experiment(query)
  require_reader(query, "SingleCellExperiment", "query")
  check_string(name)
  result <- map_container(
    query, reference, reference_name, sample, altexp, assay.type, threads, device, BPPARAM, values,
    control, probabilities
  )
  store_in_experiment(query, result, name)
}

fit_experiment <- function(x, ..., ncomponents = 2, assay.type = NULL, subset_row = NULL,
                           dimred = NULL, n_dimred = NULL, altexp = NULL, transposed = FALSE) {
  # nolint end
  call <- caller_env()
  x <- as_experiment(x, call)
  check_flag(transposed, call = call)
  check_not_passed_on(...names(), c(n_components = "ncomponents"), call)
  if (!is.null(dimred %||% n_dimred)) {
    check_one_source(subset_row %||% assay.type, c("subset_row", "assay.type"), "dimred", call)
  }
  cells <- if (inherits(x, "SingleCellExperiment")) {
    warn_if_idle(idle(TRUE, "transposed", "on an experiment"), mget("transposed"), calculateVPTSNE)
    experiment_cells(x, altexp, assay.type, dimred, n_dimred, call)
  } else if (!is.null(altexp %||% assay.type %||% dimred %||% n_dimred)) {
    requirement <- "a SingleCellExperiment to have assays or reduced dimensions"
    abort_argument(x, requirement, FALSE, "x", call)
  } else {
    wanted <- stated_kind(list(...)$values %||% "auto", call = call)
    as_cells(x, "x", by_cell = !transposed, call = call, wanted = wanted)
  }
  if (is.logical(subset_row)) {
    subset_row <- which(per_feature_flags(subset_row, cells$n_features, call))
  }
  fit_container(cells, subset_row, ..., n_components = ncomponents, call = call)
}

per_feature_flags <- function(flags, n, call) {
  if (length(flags) != n || anyNA(flags) || !any(flags)) {
    requirement <- paste("TRUE or FALSE for each of the", big(n), "features, and some TRUE")
    abort_argument(flags, requirement, FALSE, "subset_row", call)
  }
  flags
}

experiment_cells <- function(x, altexp, layer, dimred, n_dimred, call) {
  reader <- sce_reader(x)
  assay <- by_position(altexp, reader$assays[-1]) %||% reader$main_assay
  check_available(assay, reader$assays, reader$assay_word, "x", call)
  if (is.null(dimred %||% n_dimred)) {
    return(cells_for_fit(reader, assay, layer, "x", call))
  }
  reader <- sce_reader(x, reductions_of = assay)
  dims <- if (length(n_dimred) == 1 && are_whole(n_dimred, 1, 1e6)) seq_len(n_dimred) else n_dimred
  name <- by_position(dimred, reader$reductions) %||% "PCA"
  training_reduction_cells(reader, name, dims, "x", call)
}

# Adds a `result` to `x`. It has the `model` and `embedding`, and may have per-cell `columns` and a
# `mapping`, as from `map_container()`.
store_in_experiment <- function(x, result, name) {
  present <- names(SummarizedExperiment::colData(x))
  columns <- container_columns(result$columns, name, "VPTSNE", present, names(stored_models(x)))
  for (column in names(columns)) {
    x[[column]] <- columns[[column]]
  }
  SingleCellExperiment::reducedDim(x, name) <- result$embedding
  metadata <- S4Vectors::metadata(x)
  metadata[names(metadata) == "vptsne"] <- NULL
  metadata[["vptsne"]] <- replace(stored_models(x), name, list(result$model))
  mappings <- as.list(metadata[["vptsne_mapping"]])
  mappings[[name]] <- result$mapping
  metadata[["vptsne_mapping"]] <- if (length(mappings) > 0) mappings
  S4Vectors::metadata(x) <- metadata
  x
}
