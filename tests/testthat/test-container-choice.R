x <- counts()
new <- counts(90, seed = 2)

test_that("a panel that is an object's only counts gets asinh, and a few genes do not", {
  raw <- round(pmax(5 * sinh(1.2 * sample_panel(groups(300, 4))), 0))
  expected <- quick_fit(raw, preprocess = preprocess_spec("asinh"))$embedding
  expect_identical(map_of(quick_sce(as_sce(raw))), expected)
  expect_identical(map_of(quick_seurat(as_seurat(raw))), expected)
  transform <- function(x) vptsne_model(quick_sce(as_sce(x)))$settings$preprocess$transform
  expect_equal(transform(round(raw / 30)), "asinh")
  expect_equal(transform(unname(raw / 30)), "asinh")
  expect_equal(transform(asinh(raw / 5)), "none")
  expect_equal(transform(x[, 1:50]), "counts")
})

test_that("an only assay is used whatever its name, and the choice is reported", {
  reference <- quick_sce(as_sce(x))
  expected <- predict(vptsne_model(reference), new)
  expect_message(query <- projectVPTSNE(as_sce(new, assay = "X"), reference), 'Reading assay "X"')
  expect_identical(map_of(query), expected)
  expect_identical(map_of(quick_sce(as_sce(x, assay = "X"))), map_of(reference))
  seu <- SeuratObject::CreateSeuratObject(Matrix::Matrix(t(new), sparse = TRUE), assay = "spliced")
  expect_message(query <- project_seurat(seu, reference), '"spliced"')
  expect_identical(map_of(query), expected)
  expect_silent(project_seurat(as_seurat(new), reference))
})

test_that("a layer that the query lacks is made from the one that it has", {
  normalised <- function(x) Seurat::NormalizeData(as_seurat(x), verbose = FALSE)
  reference <- quick_seurat(normalised(x), layer = "data")
  raw <- as_seurat(new)
  query <- with_one_warning(suppressMessages(project_seurat(raw, reference)), "converted")
  expect_equal(map_of(query), map_of(project_seurat(normalised(new), reference)), tolerance = 1e-4)

  logged <- as_sce(log_normalise(new, 300, 2), assay = "logcounts")
  for (reference in list(quick_sce(as_sce(x)), quick_seurat(with_pca(as_seurat(x)), dims = 1:5))) {
    query <- with_one_warning(suppressMessages(projectVPTSNE(logged, reference)), "converted")
    expect_equal(map_of(query), map_of(projectVPTSNE(as_sce(new), reference)), tolerance = 1e-4)
  }
})

test_that("a SummarizedExperiment and other sparse classes are used", {
  skip_if_not_installed("DelayedArray")
  plain <- function(x) SummarizedExperiment::SummarizedExperiment(list(counts = t(x)))
  fit <- quick_fit(x)
  expect_identical(map_of(quick_sce(plain(x))), fit$embedding)
  expect_identical(predict(fit, plain(new)), predict(fit, new))
  expect_identical(map_of(mapVPTSNE(plain(new), fit)), map_sample(fit, new)$embedding)

  # SparseArray took this class's place in Bioconductor.
  current <- nzchar(system.file(package = "SparseArray"))
  class <- if (current) "SVT_SparseMatrix" else "SparseArraySeed"
  loadNamespace("DelayedArray")
  expect_identical(quick_fit(methods::as(x, class))$embedding, fit$embedding)
  sce <- as_sce(new)
  SummarizedExperiment::assay(sce) <- methods::as(t(new), class)
  expect_identical(predict(fit, sce), predict(fit, new))
})

test_that("symbols among the features' annotations are matched, on either side", {
  with_ids <- function(x) {
    sce <- as_sce(`colnames<-`(x, sprintf("ENSG%011d", 1:150)))
    SummarizedExperiment::rowData(sce) <- data.frame(Type = "Gene", Symbol = colnames(x))
    sce[150:1, ]
  }
  fit <- quick_fit(x)
  expect_message(placed <- predict(fit, with_ids(new)), 'by its column "Symbol"')
  expect_identical(placed, predict(fit, new))
  fit <- vptsne_model(quick_sce(with_ids(x)))
  expect_message(placed <- predict(fit, new), "by the reference's column \"Symbol\"")
  expect_identical(placed, expect_silent(predict(fit, with_ids(new))))

  seu <- as_seurat(`colnames<-`(new, paste0("id", 1:150)))
  symbols <- data.frame(name = colnames(new), row.names = rownames(seu))
  seu[["RNA"]] <- SeuratObject::AddMetaData(seu[["RNA"]], symbols)
  expect_identical(suppressMessages(predict(fit, seu)), placed)
})

test_that("a corrected assay that the query lacks is not replaced in silence", {
  seu <- Seurat::NormalizeData(as_seurat(x), verbose = FALSE)
  corrected <- SeuratObject::CreateAssayObject(data = t(log_normalise(x)) * 0.95)
  # Seurat 5 warns that it has no counts.
  suppressWarnings(seu[["integrated"]] <- corrected)
  SeuratObject::DefaultAssay(seu) <- "integrated"
  scaled <- Seurat::ScaleData(seu, features = rownames(seu), verbose = FALSE)
  scaled <- Seurat::RunPCA(scaled, features = rownames(seu), npcs = 10, verbose = FALSE)
  query <- Seurat::NormalizeData(as_seurat(new), verbose = FALSE)
  for (reference in list(quick_seurat(seu), quick_seurat(scaled, dims = 1:5))) {
    expect_silent(project_seurat(seu, reference))
    warnings <- capture_warnings(project_seurat(query, reference))
    expect_match(warnings[1], 'corrected values, in layer "data" of assay\\s+"integrated"')
  }
})

test_that("every cell of a sketched object is mapped", {
  skip_if_not_installed("SeuratObject", "5.0.0")
  seu <- Seurat::NormalizeData(as_seurat(x), verbose = FALSE)
  SeuratObject::VariableFeatures(seu) <- rownames(seu)
  seu <- suppressWarnings(
    Seurat::SketchData(seu, ncells = 100, method = "Uniform", verbose = FALSE)
  )
  expect_equal(dim(seu[[SeuratObject::DefaultAssay(seu)]]), c(150, 100))
  fit <- quick_fit(x)
  expect_identical(map_of(project_seurat(seu, fit)), fit$embedding)

  reduced <- Seurat::RunPCA(Seurat::ScaleData(seu, verbose = FALSE), npcs = 10, verbose = FALSE)
  for (dims in list(NULL, 1:5)) {
    expect_message(mapped <- quick_seurat(reduced, dims = dims), 'assay "RNA".*"sketch"')
    expect_equal(vptsne_model(mapped)$input$n_cells, 100)
    expect_identical(rownames(map_of(mapped)), rownames(x))
    expect_gt(accuracy(map_of(mapped), groups(300)), 0.97)
    expect_identical(map_of(suppressMessages(project_seurat(reduced, mapped))), map_of(mapped))
  }
  expect_equal(nrow(map_of(quick_seurat(seu, assay = "sketch"))), 100)
})

test_that("split layers are joined, delayed or not, with zeros for the genes that one lacks", {
  skip_if_not_installed("DelayedArray")
  parts <- list(t(x[1:100, 150:2]), t(x[101:300, ]))
  expected <- t(replace(x, cbind(1:100, 1), 0))
  expect_identical(as.matrix(join_layers(parts, colnames(x))), expected)
  parts[[2]] <- DelayedArray::DelayedArray(parts[[2]])
  joined <- as_cells(join_layers(parts, colnames(x)), "x", by_cell = TRUE)
  expect_identical(quick_fit(joined), quick_fit(t(expected)))
  skip_if_not_installed("SeuratObject", "5.0.0")
  seu <- as_seurat(x, sample = rep(c("b", "a"), 150))
  whole <- quick_seurat(seu)
  seu[["RNA"]] <- split(seu[["RNA"]], seu$sample)
  seu@assays$RNA@layers <- lapply(seu@assays$RNA@layers, DelayedArray::DelayedArray)
  expect_identical(map_of(quick_seurat(seu)), map_of(whole))
  expect_identical(map_of(project_seurat(seu, whole)), map_of(whole))
})

test_that("several label and batch columns are taken by name", {
  seu <- as_seurat(x, broad = groups(300) == 1, day = rep(1:2, 150), lab = rep(1:2, each = 150))
  reference <- quick_seurat(seu, batch = c("day", "lab"))
  expect_setequal(levels(vptsne_model(reference)$batches), c("1:1", "2:1", "1:2", "2:2"))
  query <- project_seurat(seu, reference, labels = c("type", "broad"))
  expect_identical(map_of(query), map_of(reference))
  expect_identical(query$vptsne_label_type, seu$type)
  expect_identical(query$vptsne_label_broad, seu$broad)
})

test_that("the error for a lost model names what drops it", {
  seu <- quick_seurat(as_seurat(x))
  expect_error(vptsne_model(Seurat::DietSeurat(seu)), "DietSeurat")
  skip_if_not_installed("SingleCellExperiment")
  expect_error(vptsne_model(suppressWarnings(Seurat::as.SingleCellExperiment(seu))), "conversion")
})
