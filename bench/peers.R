# Peers' label transfer, with their defaults. Each prepares a task's reference and returns a
# function from a query to its labels.

seurat_normalised <- function(x) {
  rownames(x) <- paste0("cell", seq_len(nrow(x)))
  object <- suppressWarnings(Seurat::CreateSeuratObject(Matrix::t(x)))
  Seurat::NormalizeData(object, verbose = FALSE)
}

# The query comes from seurat_normalised().
seurat_labeller <- function(task) {
  reference <- seurat_normalised(task$reference) |>
    Seurat::FindVariableFeatures(verbose = FALSE) |>
    Seurat::ScaleData(verbose = FALSE) |>
    Seurat::RunPCA(npcs = 30, verbose = FALSE)
  function(query) {
    anchors <- Seurat::FindTransferAnchors(
      reference, query, reference.reduction = "pca", verbose = FALSE
    )
    weight <- min(50, length(unique(anchors@anchors[, 2])) - 1)
    Seurat::TransferData(anchors, task$reference_label, k.weight = weight, verbose = FALSE)[[1]]
  }
}

singler_labeller <- function(task) {
  logged <- function(x) Matrix::t(log1p(1e4 * x / Matrix::rowSums(x)))
  genes <- intersect(colnames(task$reference), colnames(task$query))
  trained <- SingleR::trainSingleR(logged(task$reference)[genes, ], task$reference_label)
  function(query) SingleR::classifySingleR(logged(query)[genes, ], trained)$labels
}
