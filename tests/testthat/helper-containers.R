# Seurat and SingleCellExperiment objects of simulated cells, and quick fits of them.

as_seurat <- function(x, ...) {
  skip_if_not_installed("Seurat")
  meta <- data.frame(type = letters[groups(nrow(x))], ..., row.names = rownames(x))
  SeuratObject::CreateSeuratObject(Matrix::Matrix(t(x), sparse = TRUE), meta.data = meta)
}

as_sce <- function(x, ..., assay = "counts") {
  skip_if_not_installed("SingleCellExperiment")
  SingleCellExperiment::SingleCellExperiment(
    stats::setNames(list(t(x)), assay),
    colData = data.frame(type = letters[groups(nrow(x))], ...)
  )
}

quick_seurat <- function(object, ..., vae = quick_vae()) {
  RunVPTSNE(object, ..., vae = vae, training = quick_training(), seed.use = 1, verbose = FALSE)
}

quick_sce <- function(x, ...) {
  runVPTSNE(x, ..., vae = quick_vae(), training = quick_training(), seed = 1)
}

project_seurat <- function(...) {
  ProjectVPTSNE(..., verbose = FALSE)
}

map_of <- function(x, name = NULL) {
  if (inherits(x, "Seurat")) {
    SeuratObject::Embeddings(x, if (is.null(name)) "vptsne" else name)
  } else {
    SingleCellExperiment::reducedDim(x, if (is.null(name)) "VPTSNE" else name)
  }
}

with_pca <- function(object, ...) {
  object <- Seurat::NormalizeData(object, verbose = FALSE)
  object <- Seurat::ScaleData(object, features = rownames(object), ..., verbose = FALSE)
  Seurat::RunPCA(object, features = rownames(object), npcs = 10, verbose = FALSE)
}

# Counts whose last 30 genes are raised, as by a treatment.
treated <- function(n = 300, seed = 2) {
  x <- counts(n, seed = seed)
  x[, 121:150] <- x[, 121:150] + 4 * counts(n, seed = seed + 100)[, 121:150]
  x
}

# The share of cells whose nearest neighbour is from another batch; 0.5 for two equal, mixed ones.
mixing <- function(map, batch) {
  1 - accuracy(map, batch)
}
