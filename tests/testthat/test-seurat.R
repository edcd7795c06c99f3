test_that("a raw object is mapped from counts, exactly as its matrix is", {
  seu <- quick_seurat(as_seurat(counts()))
  expect_identical(map_of(seu), quick_fit(counts())$embedding)
  expect_equal(SeuratObject::Key(seu[["vptsne"]]), "VPTSNE_")
  expect_equal(seu@commands$RunVPTSNE.RNA@params$seed.use, 1)
  normalised <- Seurat::NormalizeData(seu, verbose = FALSE)
  expect_identical(map_of(quick_seurat(normalised)), map_of(seu))
  from_data <- vptsne_model(quick_seurat(normalised, layer = "data"))
  expect_equal(from_data$settings$preprocess$transform, "none")
  expect_error(project_seurat(seu, from_data, layer = "data"), "has no layer \"data\"")
})

test_that("variable features are used if set, unless others are asked for", {
  seu <- as_seurat(counts())
  SeuratObject::VariableFeatures(seu) <- paste0("gene", 1:70)
  used <- function(...) colnames(simulate(vptsne_model(quick_seurat(seu, ...))))
  expect_equal(used(), paste0("gene", 1:70))
  expect_equal(used(features = paste0("gene", 5:30)), paste0("gene", 5:30))
  expect_length(used(preprocess = preprocess_spec(n_features = 90)), 90)
})

test_that("Seurat's plots work, and a second map gets its own name and key", {
  seu <- quick_seurat(as_seurat(counts()))
  expect_silent(seu <- quick_seurat(seu, reduction.name = "solid", n.components = 3))
  expect_equal(colnames(map_of(seu, "solid")), paste0("solid_", 1:3))
  expect_equal(ncol(vptsne_model(seu, "solid")$embedding), 3)
  query <- project_seurat(as_seurat(counts(60, seed = 2)), seu)
  drawn <- Seurat::DimPlot(seu, reduction = "vptsne", group.by = "type", combine = FALSE)[[1]]
  expect_equal(drawn$data$VPTSNE_1, unname(map_of(seu)[, 1]))
  drawn <- Seurat::FeaturePlot(query, "vptsne_p_value", reduction = "vptsne", combine = FALSE)[[1]]
  expect_equal(c(drawn$data$vptsne_p_value), unname(query$vptsne_p_value))
})

test_that("a raw query gets coordinates, scores and labels", {
  reference <- quick_seurat(as_seurat(counts()))
  new <- counts(120, seed = 2, k = 4)
  expect_message(query <- ProjectVPTSNE(as_seurat(new), reference, labels = "type"), "120 cells")
  fit <- vptsne_model(reference)
  expect_identical(map_of(query), predict(fit, new))
  expect_equal(unname(query$vptsne_log_lik), score_cells(fit, new)$log_lik)
  known <- groups(120, 4) < 4
  expect_equal(unname(query$vptsne_label[known]), letters[groups(120, 4)[known]])
  expect_gt(mean(query$vptsne_confidence[known]), 0.95)
  expect_false("vptsne_label" %in% names(project_seurat(query, reference)[[]]))

  logged <- do.call(project_seurat, list(query, fit))@commands$ProjectVPTSNE.RNA
  expect_lt(object.size(logged), 1e4)
})

test_that("the model survives subsetting and saving", {
  seu <- quick_seurat(as_seurat(counts()))
  path <- withr::local_tempfile()
  saveRDS(subset(seu, cells = colnames(seu)[c(200:151, 1:50)]), path)
  part <- readRDS(path)
  expect_identical(vptsne_model(part), vptsne_model(seu))
  expect_identical(
    map_of(project_seurat(part, part, labels = "type")), map_of(seu)[colnames(part), ]
  )
  expect_identical(rownames(map_of(quick_seurat(part))), colnames(part))
})

test_that("another assay is found again in a query", {
  with_panel <- function(seed) {
    seu <- as_seurat(counts(seed = seed))
    panel <- 20 * t(counts(p = 45, seed = seed))
    rownames(panel) <- paste0("adt", 1:45)
    seu[["ADT"]] <- SeuratObject::CreateAssayObject(panel)
    seu
  }
  reference <- quick_seurat(with_panel(1), assay = "ADT")
  expect_equal(vptsne_model(reference)$settings$preprocess$transform, "asinh")
  query <- project_seurat(with_panel(2), reference)
  expect_equal(SeuratObject::DefaultAssay(query[["vptsne"]]), "ADT")
  expect_gt(accuracy(map_of(reference), groups(300), map_of(query)), 0.97)
})

test_that("split layers give all cells, in the object's order", {
  skip_if_not_installed("SeuratObject", "5.0.0")
  seu <- as_seurat(counts(), sample = rep(c("b", "a"), 150))
  whole <- quick_seurat(seu)
  seu[["RNA"]] <- split(seu[["RNA"]], seu$sample)
  expect_identical(map_of(quick_seurat(seu)), map_of(whole))
  expect_identical(map_of(project_seurat(seu, whole)), map_of(whole))
  one <- subset(seu, cells = colnames(seu)[seu$sample == "a"])
  expect_identical(map_of(project_seurat(one, whole)), map_of(whole)[colnames(one), ])

  merged <- merge(as_seurat(counts(90, seed = 2)), as_seurat(counts(60, seed = 3)[, -150]))
  expect_identical(rownames(map_of(quick_seurat(merged))), colnames(merged))
})

test_that("a query's own PCA is ignored in favour of the reference's loadings", {
  reference <- quick_seurat(with_pca(as_seurat(counts())), dims = 1:5)
  expect_true("RunVPTSNE.RNA.pca" %in% names(reference@commands))
  expect_identical(map_of(project_seurat(reference[, 1:40], reference)), map_of(reference)[1:40, ])
  expect_equal(
    map_of(project_seurat(as_seurat(counts()), reference)), map_of(reference), tolerance = 1e-3
  )

  raw <- as_seurat(counts(90, seed = 2))
  query <- project_seurat(with_pca(raw), reference, labels = "type")
  expect_identical(map_of(query), map_of(project_seurat(raw, reference)))
  expect_equal(unname(query$vptsne_label), letters[groups(90)])
  merged <- suppressWarnings(suppressMessages(merge(reference, with_pca(raw), merge.dr = "pca")))
  projected <- expect_silent(project_seurat(merged, reference))
  expect_identical(map_of(projected)[colnames(raw), ], map_of(query))
})

test_that("a model on principal components is calibrated for new cells", {
  # With more genes than cells, the reference's own noise is most of the later components.
  make <- function(n, seed) as_seurat(sample_counts(groups(n, 3), seed, p = 1000))
  vae <- quick_vae(calibration_cells = 80)
  reference <- quick_seurat(with_pca(make(400, 1)), dims = 1:10, vae = vae)
  p_values <- project_seurat(make(400, 2), reference)$vptsne_p_value
  expect_lt(abs(median(p_values) - 0.5), 0.15)
})

test_that("a reduction that cannot be rebuilt is used only where it is shared", {
  with_integration <- function(seu) {
    values <- SeuratObject::Embeddings(with_pca(seu), "pca") + 1
    colnames(values) <- paste0("harmony_", 1:10)
    seu[["harmony"]] <- SeuratObject::CreateDimReducObject(values, key = "harmony_", assay = "RNA")
    seu
  }
  reference <- quick_seurat(with_integration(as_seurat(counts())), reduction = "harmony")
  expect_identical(map_of(project_seurat(reference[, 1:40], reference)), map_of(reference)[1:40, ])
  query <- with_integration(as_seurat(counts(90, seed = 2)))
  expect_error(project_seurat(query, reference), "does not share")

  regressed <- with_pca(as_seurat(counts()), vars.to.regress = "nCount_RNA")
  expect_error(
    project_seurat(with_pca(query), quick_seurat(regressed, dims = 1:5)), "does not share"
  )
})

test_that("a batch column is remembered for the query", {
  sample <- rep(c("control", "treated"), each = 300)
  reference <- quick_seurat(
    as_seurat(rbind(counts(), treated()), sample = sample), batch = "sample"
  )
  expect_gt(mixing(map_of(reference), sample), 0.35)
  expect_identical(map_of(project_seurat(reference, reference)), map_of(reference))
  new <- treated(90, seed = 3)
  expect_identical(
    map_of(project_seurat(as_seurat(new, sample = "treated"), reference)),
    predict(vptsne_model(reference), new, batch = "treated")
  )
})

test_that("mistakes are named", {
  seu <- as_seurat(counts())
  expect_error(RunVPTSNE(counts()), "must be a Seurat object")
  expect_error(vptsne(seu), "RunVPTSNE")
  expect_error(RunVPTSNE(seu, assay = "ADT"), "no assay \"ADT\".*\"RNA\"")
  expect_error(RunVPTSNE(seu, dims = 1:5), "no reduction \"pca\"")
  expect_error(RunVPTSNE(with_pca(seu), dims = 1:50), "`dims`.*1 to 10")
  expect_error(RunVPTSNE(seu, dims = 1:5, features = "gene1"), "cannot be combined")
  expect_error(RunVPTSNE(seu, batch = "donor"), "no column \"donor\"")
  expect_error(RunVPTSNE(seu, perplxity = 5), "no argument `perplxity`")
  expect_error(ProjectVPTSNE(seu, seu), "holds no vptsne model")
  expect_error(
    ProjectVPTSNE(seu, quick_fit(counts()), labels = "type"), "needs the reference's cells"
  )
  expect_error(ProjectVPTSNE(seu, quick_seurat(seu), labels = "kind"), "no column \"kind\"")
})
