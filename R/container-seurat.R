#' Fit a map to a Seurat object
#'
#' Fits a model with [vptsne()] and stores the map as a reduction, with the model inside it. By
#' default it starts from the assay's counts, so that a raw query can be projected as it is.
#'
#' Counts are log-normalised, except those of a cytometry or antibody panel of at most 60 features,
#' which get `asinh()`. Split layers are joined for the fit. If the default assay is a sketch, the
#' model learns from that and all cells are mapped.
#'
#' @param object A Seurat object, of version 4 or 5.
#' @param assay The assay to read; by default the object's default.
#' @param features The features to use; by default the variable features if they are set, and
#'   otherwise as [preprocess_spec()] chooses.
#' @param reduction,dims A reduction to start from in place of an assay, and which of its
#'   dimensions. `dims` alone means `"pca"`. See [ProjectVPTSNE()] for what this means for a query.
#' @param layer The layer or slot to read: by default `"counts"`, or `"data"` if there are none.
#' @param batch The names of metadata columns, or a vector, with batches to align; see [vptsne()].
#' @param n.components The number of map dimensions.
#' @param reduction.name,reduction.key The new reduction's name, and its columns' prefix.
#' @param seed.use The seed, or `NULL` to draw one from R's generator.
#' @param verbose Whether to report the chosen settings and show a progress bar.
#' @param ... Passed to [vptsne()]: for example `values`, to say what the layer holds.
#' @param labels The names of metadata columns, or a vector, with labels for [MapVPTSNE()] to give.
#' @return `object`, with the reduction added and the command logged.
#' @seealso [vptsne_model()]
#' @examplesIf requireNamespace("SeuratObject", quietly = TRUE)
#' pbmc <- RunVPTSNE(SeuratObject::pbmc_small)
#' head(SeuratObject::Embeddings(pbmc, "vptsne"))
#' @export
# nolint start: object_name_linter. These are Seurat's names.
RunVPTSNE <- function(object, assay = NULL, features = NULL, reduction = NULL, dims = NULL,
                      layer = NULL, batch = NULL, n.components = 2, reduction.name = "vptsne",
                      reduction.key = "VPTSNE_", seed.use = 42, verbose = TRUE, ...,
                      labels = NULL) {
  # nolint end
  call <- environment()
  reader <- require_reader(object, "Seurat", "object")
  check_reduction_names(reduction.name, reduction.key)
  check_not_passed_on(...names(), c(seed = "seed.use", n_components = "n.components"))
  is_input_chosen <- !is.null(assay %||% layer)
  if (is.null(reduction) && is.null(dims)) {
    assay <- assay %||% reader$default_assay
    cells <- cells_for_fit(reader, assay, layer, "object", call)
    layer <- cells$origin$layer
    cells$variable <- intersect(
      SeuratObject::VariableFeatures(object[[assay]]), cells$feature_names
    )
  } else {
    check_one_source(features %||% layer, c("features", "layer"), c("reduction", "dims"))
    reduction <- reduction %||% "pca"
    cells <- training_reduction_cells(reader, reduction, dims, "object")
    check_choice(assay, cells$origin$assay, null = TRUE)
    assay <- cells$origin$assay
  }
  fit <- fit_container(
    cells, features, ...,
    batch = batch, labels = labels, n_components = n.components, seed = seed.use, verbose = verbose
  )
  result <- list(model = fit, embedding = fit$embedding, assay = assay)
  if (!is_input_chosen && cells$n_cells < reader$n_cells) {
    result <- with_all_cells(result, reader, ...)
  }
  object <- store_in_seurat(object, result, reduction.name, reduction.key)
  log_command(object, "RunVPTSNE", mget(setdiff(names(formals()), c("object", "..."))))
}

# A sketch stands for the whole object, so a map that was learned from it is given to every cell.
with_all_cells <- function(result, reader, ..., call = caller_env()) {
  model <- result$model
  if (!is.null(model$origin$reduction) && is.null(model$origin$projector)) {
    warn_if_partial(nrow(result$embedding), reader, "object")
    return(result)
  }
  given <- list(...)
  query <- new_query(
    model, reader$x, "object", given$threads, workers = given$BPPARAM,
    values = given$values %||% "auto", call = call
  )
  embedding <- predict_query(query, call = call)
  list(model = model, embedding = embedding, assay = query$cells$origin$assay)
}

#' Project a Seurat query onto a reference's map
#'
#' Places the query's cells on the reference's map, and scores them as [score_cells()] does. The
#' reference does not change. Each cell is taken as it is, and a warning says so when most cells are
#' outliers. To label cells, and for any sample from another day, lab or chemistry, use
#' [MapVPTSNE()] or [mapVPTSNE()].
#'
#' @section Several references:
#' The `vptsne_*` columns always hold the latest result. One that is stored under another name than
#' the default is also kept in `<name>_label` and so on, until that name is used again.
#'
#' @section Models fitted on a reduction:
#' A query's own PCA is never mixed with the reference's. A query is taken through the reference's
#' loadings, provided that they reproduced the reference's reduction when the model was fitted. That
#' holds for PCA of log-normalised data, but not after regression, SCTransform or Harmony, or if the
#' reference was subset after its PCA. Then the query's reduction is used if it is the same one (it
#' holds only reference cells, or only other cells with the same loadings), and otherwise the query
#' is refused.
#'
#' Such a model knows the components alone. A sample from elsewhere then has more false alarms and
#' more missed types, and its populations are named by components. To map one, fit on the counts.
#'
#' @param query A Seurat object.
#' @param reference A Seurat or SingleCellExperiment object with a map, or a model.
#' @param labels **Superseded** by giving `labels` when the reference is fitted, and calling
#'   [MapVPTSNE()] or [mapVPTSNE()]. It keeps working: the names of columns of the *reference*, or a
#'   vector, with labels for [transfer_labels()]. With several columns, each also gives
#'   `vptsne_label_<name>` and `vptsne_confidence_<name>`.
#' @param batch The names of columns of the query, or a vector, that say which of the reference's
#'   batches each cell is from; see [predict.vptsne()]. Naming a new batch is **superseded** by the
#'   `sample` of [MapVPTSNE()] and [mapVPTSNE()].
#' @param assay,layer Where the query's values are. By default, where the reference's were;
#'   a message says so if others are read.
#' @param reference.reduction The name of the reference's map, if it has several.
#' @inheritParams RunVPTSNE
#' @inheritParams score_cells
#' @param verbose Whether to report how many cells are outliers.
#' @return `query`, with the reduction, the logged command, and the metadata columns
#'   `vptsne_log_lik`, `vptsne_p_value` and `vptsne_outlier` (if the model has a VAE), and
#'   `vptsne_label` and `vptsne_confidence` (with `labels`).
#' @examplesIf requireNamespace("SeuratObject", quietly = TRUE)
#' pbmc <- SeuratObject::pbmc_small
#' reference <- RunVPTSNE(subset(pbmc, cells = 1:60), verbose = FALSE)
#' query <- ProjectVPTSNE(subset(pbmc, cells = 61:80), reference)
#' head(query[[c("vptsne_log_lik", "vptsne_p_value")]])
#' @export
# nolint start: object_name_linter.
ProjectVPTSNE <- function(query, reference, labels = NULL, batch = NULL, assay = NULL, layer = NULL,
                          reference.reduction = NULL, reduction.name = "vptsne",
                          reduction.key = "VPTSNE_", alpha = 0.05, threads = NULL, verbose = TRUE,
                          device = "cpu", BPPARAM = NULL, values = "auto") {
  # nolint end
  require_reader(query, "Seurat", "query")
  check_reduction_names(reduction.name, reduction.key)
  check_flag(verbose)
  rlang::local_options(vptsne.progress = verbose)
  result <- project_container(
    query, reference, reference.reduction, labels, batch, assay, layer, alpha, threads, device,
    BPPARAM, values
  )
  assay <- result$assay
  query <- store_in_seurat(query, result, reduction.name, reduction.key)
  outliers <- result$columns$outlier
  if (verbose && !is.null(outliers)) {
    cli::cli_inform(
      "Projected {big(length(outliers))} cells; {big(sum(outliers))} flagged as outliers."
    )
  }
  log_command(query, "ProjectVPTSNE", mget(setdiff(names(formals()), unlogged)))
}

#' Map a Seurat sample onto a reference
#'
#' Runs [map_sample()], whose help says how to read the results, and stores them in the query.
#'
#' @inheritSection ProjectVPTSNE Several references
#' @inheritSection ProjectVPTSNE Models fitted on a reduction
#' @inheritParams ProjectVPTSNE
#' @inheritParams RunVPTSNE
#' @inheritParams map_sample
#' @param reference A model, or a Seurat or SingleCellExperiment object that holds one. Labels come
#'   from the `labels` that it was fitted with.
#' @param sample The names of columns of the query, or a vector, that split it into samples.
#' @param verbose Whether to print what was found.
#' @return `query`, with the reduction, the logged command, and the metadata columns `vptsne_label`,
#'   `vptsne_confidence`, `vptsne_novelty`, `vptsne_novel`, `vptsne_population`,
#'   `vptsne_cluster`, `vptsne_artefact`, `vptsne_runner_up` and any `vptsne_carried_<name>`. The
#'   whole result of [map_sample()] is `Misc(query[["vptsne"]], "mapping")`; subsetting does not
#'   change that.
#' @examplesIf requireNamespace("SeuratObject", quietly = TRUE)
#' pbmc <- SeuratObject::pbmc_small
#' reference <- RunVPTSNE(subset(pbmc, cells = seq(1, 80, 2)), labels = "RNA_snn_res.1")
#' query <- MapVPTSNE(subset(pbmc, cells = seq(2, 80, 2)), reference)
#' table(query$vptsne_label, query$RNA_snn_res.1)
#' @export
# nolint start: object_name_linter.
MapVPTSNE <- function(query, reference, sample = NULL, assay = NULL, layer = NULL,
                      reference.reduction = NULL, reduction.name = "vptsne",
                      reduction.key = "VPTSNE_", threads = NULL, verbose = TRUE, device = "cpu",
                      BPPARAM = NULL, values = "auto", control = NULL, probabilities = FALSE) {
  # nolint end
  require_reader(query, "Seurat", "query")
  check_reduction_names(reduction.name, reduction.key)
  check_flag(verbose)
  rlang::local_options(vptsne.progress = verbose)
  result <- map_container(
    query, reference, reference.reduction, sample, assay, layer, threads, device, BPPARAM, values,
    control, probabilities
  )
  assay <- result$assay
  query <- store_in_seurat(query, result, reduction.name, reduction.key)
  if (verbose) cli::cli_verbatim(describe_mapping(result$mapping))
  log_command(query, "MapVPTSNE", mget(setdiff(names(formals()), unlogged)))
}

# Arguments that are left out of Seurat's command log.
unlogged <- c("query", "reference", "BPPARAM")

check_reduction_names <- function(name, key, call = caller_env()) {
  check_string(name, arg = "reduction.name", call = call)
  check_string(key, arg = "reduction.key", call = call)
}

# Adds a `result` to the object. It has the `model`, `embedding` and `assay`, and may have per-cell
# `columns` and a `mapping`, as from `map_container()`.
store_in_seurat <- function(object, result, name, key) {
  embedding <- result$embedding
  maps <- names(Filter(function(dimred) !is.null(dimred@misc[["vptsne"]]), object@reductions))
  columns <- container_columns(result$columns, name, "vptsne", names(object@meta.data), maps)
  stem <- function(text) gsub("[^[:alnum:]]", "", text)
  key <- paste0(stem(key), "_")
  # Seurat would replace a key that is in use with one of its own making, and warn.
  taken <- SeuratObject::Key(object)
  if (key %in% taken[names(taken) != name]) key <- paste0(stem(name), "_")
  # An old map goes first, or Seurat 5 warns when it had other cells, as in a merged object.
  object@reductions[[name]] <- NULL
  object[[name]] <- SeuratObject::CreateDimReducObject(
    name_matrix(embedding, rownames(embedding), prefix = key),
    assay = result$assay, key = key, global = TRUE,
    misc = Filter(Negate(is.null), list(vptsne = result$model, mapping = result$mapping))
  )
  rows <- match(rownames(object@meta.data), rownames(embedding))
  for (column in names(columns)) {
    object@meta.data[[column]] <- columns[[column]][rows]
  }
  object
}

# Adds to Seurat's command log. LogSeuratCommand() is not used, since it would keep a model given as
# an argument, and deparse every large value that do.call() passed.
log_command <- function(object, command, params, call = sys.call(-1)) {
  is_short <- vapply(
    as.list(call)[-1], function(x) is.language(x) || utils::object.size(x) < 1e3, NA
  )
  call[c(FALSE, !is_short)] <- list(quote(...))
  call[[1]] <- as.name(command)
  name <- paste(c(command, params[["assay"]], params[["reduction"]]), collapse = ".")
  object[[name]] <- methods::new(
    methods::getClass("SeuratCommand", where = asNamespace("SeuratObject")),
    name = name, time.stamp = Sys.time(), assay.used = params[["assay"]],
    call.string = deparse1(call), params = Filter(Negate(is.null), params)
  )
  object
}
