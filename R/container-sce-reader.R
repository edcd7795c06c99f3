# Reads a SingleCellExperiment. Its experiments play the part of Seurat's assays, and its assays
# that of layers.

sce_reader <- function(x, reductions_of = main) {
  alternatives <- SingleCellExperiment::altExpNames(x)
  main <- make.unique(c(alternatives, SingleCellExperiment::mainExpName(x) %||% "RNA"))
  main <- main[length(main)]
  experiment <- function(assay) if (assay == main) x else SingleCellExperiment::altExp(x, assay)
  layers <- function(assay) {
    assays <- SummarizedExperiment::assays(experiment(assay), withDimnames = FALSE)
    names(assays) %||% as.character(seq_along(assays))
  }
  reduced <- experiment(reductions_of)
  list(
    x = x,
    assays = c(main, alternatives),
    main_assay = main,
    default_assay = main,
    features = function(assay) rownames(experiment(assay)),
    feature_table = function(assay, features) SummarizedExperiment::rowData(experiment(assay)),
    n_cells = ncol(x),
    count_cells = function(layer, assay) ncol(x),
    layers = layers,
    preferred = c("exprs", "counts", "logcounts"),
    layer = function(assay, layer) {
      SummarizedExperiment::assay(experiment(assay), match(layer, layers(assay)))
    },
    reductions = if (inherits(reduced, "SingleCellExperiment")) {
      SingleCellExperiment::reducedDimNames(reduced)
    },
    reduction = function(name) {
      values <- SingleCellExperiment::reducedDim(reduced, name)
      plain <- array(as.matrix(values), dim(values), dimnames(values))
      list(values = plain, loadings = attr(values, "rotation"), assay = reductions_of)
    },
    annotations = function(cells) as.list(SummarizedExperiment::colData(x)),
    models = function() stored_models(x),
    mappings = function() as.list(S4Vectors::metadata(x)[["vptsne_mapping"]]),
    assay_word = "experiment", layer_word = "assay", dims_arg = "n_dimred",
    run = "runVPTSNE", map = "mapVPTSNE", default_name = "VPTSNE"
  )
}

# A plain SummarizedExperiment has no place for a map.
as_experiment <- function(x, call = caller_env()) {
  if (!inherits(x, "SummarizedExperiment") || inherits(x, "SingleCellExperiment")) {
    return(x)
  }
  rlang::check_installed("SingleCellExperiment", call = call)
  loadNamespace("SingleCellExperiment")
  methods::as(x, "SingleCellExperiment")
}

# The models in the metadata, by name. cbind() keeps the metadata of every object that it joins. If
# their maps differed, no model describes the whole, and none is returned.
stored_models <- function(x) {
  metadata <- S4Vectors::metadata(x)
  entries <- unique(metadata[names(metadata) == "vptsne"])
  if (length(entries) == 1 && is.list(entries[[1]])) entries[[1]] else list()
}
