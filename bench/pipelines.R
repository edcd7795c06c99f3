# The whole job, from counts to a map, beside Seurat's and scanpy's: normalise, 2,000 variable
# genes, scale, 20 components, neighbours and UMAP. scanpy is timed once its code is compiled.
source("bench/common.R")
need_data("pbmc3k")

seurat_pipeline <- function(object) {
  Seurat::NormalizeData(object, verbose = FALSE) |>
    Seurat::FindVariableFeatures(verbose = FALSE) |>
    Seurat::ScaleData(verbose = FALSE) |>
    Seurat::RunPCA(npcs = 20, verbose = FALSE) |>
    Seurat::RunUMAP(dims = 1:20, verbose = FALSE)
}

# `counts` has genes in rows.
compare <- function(counts) {
  colnames(counts) <- paste0("cell", seq_len(ncol(counts)))
  object <- suppressWarnings(Seurat::CreateSeuratObject(counts))
  ours <- median(replicate(3, seconds(RunVPTSNE(object, seed = 1, verbose = FALSE))))
  peers <- c(
    Seurat = seconds(suppressWarnings(seurat_pipeline(object))),
    scanpy = run_python("scanpy_pipeline", counts = counts@x, genes = counts@i, ends = counts@p)$s
  )
  c(`RunVPTSNE() s` = ours, stats::setNames(peers, paste(names(peers), "s")),
    `times as fast` = min(peers) / ours)
}

some_cells <- pbmc_enlarger()
report(list(
  pbmc3k = compare(Matrix::t(readRDS(data_path("pbmc3k"))$x)),
  `100,000 enlarged` = compare(do.call(cbind, replicate(10, some_cells(610))))
), "counts", digits = 1)
