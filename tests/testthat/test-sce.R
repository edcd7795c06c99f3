test_that("an experiment is mapped exactly as its matrix is", {
  expected <- quick_fit(counts())$embedding
  calculate <- function(x, ...) {
    calculateVPTSNE(x, ..., vae = quick_vae(), training = quick_training(), seed = 1)
  }
  sce <- as_sce(counts())
  expect_identical(calculate(sce), expected)
  expect_identical(calculate(t(counts())), expected)
  expect_identical(calculate(counts(), transposed = TRUE), expected)
  expect_identical(map_of(quick_sce(sce)), expected)
  expect_equal(ncol(map_of(quick_sce(sce, ncomponents = 3, name = "solid"), "solid")), 3)

  by_name <- calculate(sce, subset_row = paste0("gene", 1:50))
  expect_identical(calculate(sce, subset_row = 1:50), by_name)
  expect_identical(calculate(sce, subset_row = 1:150 <= 50), by_name)
  expect_false(identical(by_name, expected))

  SummarizedExperiment::assay(sce) <- DelayedArray::DelayedArray(t(counts()))
  expect_identical(calculate(sce), expected)
})

test_that("cytometry is read from exprs, and needs no cell names", {
  values <- `rownames<-`(blobs(), NULL)
  sce <- as_sce(values, assay = "exprs")
  SummarizedExperiment::assay(sce, "counts") <- t(5 * sinh(values))
  sce <- quick_sce(sce)
  expect_identical(map_of(sce), quick_fit(values)$embedding)
  query <- projectVPTSNE(sce[, 1:30], sce, labels = "type")
  expect_identical(map_of(query), map_of(sce)[1:30, ])
  expect_equal(query$vptsne_label, query$type)
})

test_that("alternative experiments and other assays are found again in a query", {
  sce <- as_sce(counts())
  panel <- `rownames<-`(blobs()[, 1:6], colnames(sce))
  SingleCellExperiment::altExp(sce, "panel") <- as_sce(panel, assay = "clr")
  sce <- quick_sce(sce, altexp = "panel", assay.type = "clr")
  expect_equal(vptsne_model(sce)$features, colnames(blobs())[1:6])
  expect_identical(map_of(projectVPTSNE(sce[, 20:1], sce)), map_of(sce)[20:1, ])
  expect_identical(map_of(projectVPTSNE(sce, sce, altexp = 1, assay.type = 1)), map_of(sce))
  expect_error(calculateVPTSNE(t(counts()), dimred = "PCA"), "must be a SingleCellExperiment")
  expect_error(runVPTSNE(sce, altexp = "adt"), "no experiment \"adt\"")
  expect_error(runVPTSNE(sce, assay.type = "logcounts"), "no assay \"logcounts\"")
  expect_error(runVPTSNE(sce, subset_row = TRUE), "`subset_row`")
})

test_that("scater's PCA is projected through its rotation, and its plots work", {
  skip_if_not_installed("scater")
  prepare <- function(x) scater::runPCA(scater::logNormCounts(as_sce(x)), ncomponents = 8)
  reference <- quick_sce(prepare(counts()), dimred = "PCA", n_dimred = 5)
  expect_equal(vptsne_model(reference)$input$n_features, 5)
  expect_identical(map_of(projectVPTSNE(reference[, 1:9], reference)), map_of(reference)[1:9, ])

  query <- projectVPTSNE(prepare(counts(90, seed = 2)), reference, labels = "type")
  expect_equal(query$vptsne_label, query$type)
  raw <- projectVPTSNE(as_sce(counts(90, seed = 2))[, 1:5], reference)
  expect_identical(map_of(raw), map_of(query)[1:5, ])
  again <- projectVPTSNE(as_sce(counts()), reference)
  expect_equal(map_of(again), map_of(reference), tolerance = 1e-3)
  drawn <- scater::plotReducedDim(query, "VPTSNE", colour_by = "vptsne_label")
  expect_equal(drawn$data$X, unname(map_of(query)[, 1]))
})

test_that("a model from any interface projects data held in any other", {
  new <- counts(60, seed = 2)
  references <- list(
    quick_fit(counts()), quick_seurat(as_seurat(counts())), quick_sce(as_sce(counts()))[, 1:50]
  )
  map <- predict(references[[1]], new)
  scores <- score_cells(references[[1]], new)
  for (reference in references) {
    seu <- project_seurat(as_seurat(new), reference)
    sce <- projectVPTSNE(as_sce(new), reference)
    for (held in list(new, seu, sce)) {
      expect_identical(predict(vptsne_model(reference), held), map)
    }
    expect_identical(list(map_of(seu), map_of(sce)), list(map, map))
    expect_identical(
      list(unname(seu$vptsne_p_value), sce$vptsne_p_value), rep(list(scores$p_value), 2)
    )
  }
  expect_equal(projectVPTSNE(as_sce(new), references[[2]], labels = "type")$vptsne_label, sce$type)
})

test_that("matrices need neither Seurat nor Bioconductor", {
  loaded <- callr::r(function() {
    vptsne::score_cells(vptsne::vptsne(iris[1:4]), iris[1:4])
    loadedNamespaces()
  })
  expect_length(intersect(loaded, c("SeuratObject", "S4Vectors", "SingleCellExperiment")), 0)
})

test_that("binding keeps a shared model, drops different ones, and spares other metadata", {
  sce <- as_sce(counts())
  S4Vectors::metadata(sce) <- list(vptsne_notes = "mine")
  sce <- quick_sce(sce)
  expect_equal(S4Vectors::metadata(sce)$vptsne_notes, "mine")
  bind <- SingleCellExperiment::cbind
  expect_identical(vptsne_model(bind(sce[, 1:9], sce[, 10:20])), vptsne_model(sce))
  mixed <- bind(sce, quick_sce(as_sce(counts(seed = 2))))
  expect_error(vptsne_model(mixed), "holds no vptsne model")
  expect_equal(vptsne_model(quick_sce(mixed))$input$n_cells, 600)
})
