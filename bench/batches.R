# Batch correction on control and interferon-stimulated cells, beside Seurat's CCA integration.
source("bench/common.R")
need_data("kang_ifnb", "pbmc3k")

kang <- readRDS(data_path("kang_ifnb"))
control <- kang$batch == "CTRL"

# mixing: the share of a cell's 30 nearest neighbours on the map that are from the other batch, over
# the share expected by chance. accuracy: labels from a 10-NN vote among the other batch's cells.
score_integration <- function(map) {
  neighbours <- FNN::get.knn(map, 30)$nn.index
  foreign <- rowMeans(matrix(control[neighbours], ncol = 30) != control)
  accuracies <- vapply(list(control, !control), function(side) {
    from <- side & !is.na(kang$label)
    to <- !side & !is.na(kang$label)
    mean(as.character(FNN::knn(map[from, ], map[to, ], kang$label[from], k = 10)) == kang$label[to])
  }, 0)
  chance <- ifelse(control, mean(!control), mean(control))
  c(mixing = mean(foreign / chance), accuracy = mean(accuracies))
}

onto_control <- function(seed, batch) {
  fit <- vptsne(kang$x[control, ], seed = seed)
  map <- matrix(0, length(control), 2)
  map[control, ] <- fit$embedding
  map[!control, ] <- predict(fit, kang$x[!control, ], batch = batch)
  map
}

seurat_integration <- function() {
  samples <- lapply(list(control, !control), function(side) {
    sample <- Seurat::CreateSeuratObject(Matrix::t(kang$x[side, ]))
    Seurat::FindVariableFeatures(Seurat::NormalizeData(sample, verbose = FALSE), verbose = FALSE)
  })
  Seurat::FindIntegrationAnchors(samples, verbose = FALSE) |>
    Seurat::IntegrateData(verbose = FALSE) |>
    Seurat::ScaleData(verbose = FALSE) |>
    Seurat::RunPCA(npcs = 30, verbose = FALSE)
}
integrated <- seurat_integration()

methods <- list(
  `no correction` = function(seed) vptsne(kang$x, seed = seed)$embedding,
  `vptsne(batch)` = function(seed) vptsne(kang$x, batch = kang$batch, seed = seed)$embedding,
  `Seurat CCA, then UMAP` = function(seed) {
    mapped <- Seurat::RunUMAP(integrated, dims = 1:30, seed.use = seed, verbose = FALSE)
    Seurat::Embeddings(mapped, "umap")[rownames(kang$x), ]
  },
  `frozen control map, no correction` = function(seed) onto_control(seed, NULL),
  `frozen control map, predict(batch)` = function(seed) onto_control(seed, "STIM")
)
report(lapply(methods, function(method) {
  mean_over_seeds(function(seed) score_integration(method(seed)))
}), "method")

# What fitting a batch does to outlier scores, where the batch effect is real and where it is not.
fit <- vptsne(kang$x[control, ], seed = 1)
task <- scorer$load_task("pbmc3k")
report(lapply(list(`no correction` = NULL, `fitted as a new batch` = "new"), function(batch) {
  aurocs <- vapply(withheld_populations$pbmc3k, function(population) {
    withheld_auroc(scorer$withhold(task, population), seed = 1, batch = batch)
  }, 0)
  c(
    `stimulated cells flagged` = mean(score_cells(fit, kang$x[!control, ], batch = batch)$outlier),
    `pbmc3k AUROC` = mean(aurocs)
  )
}), "query")
