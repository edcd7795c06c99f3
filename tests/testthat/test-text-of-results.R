# What users read in printed results, and from the functions that take a result or a container.

test_that("printed models and settings", {
  saved <- readRDS(test_path("fixtures", "format-3.rds"))
  expect_text({
    for (case in saved) print(case$model)
    print(summary(saved$plain$model))
    print(saved$plain$mapping)
    print(preprocess_spec())
    print(vae_spec(latent = 8))
    print(network_spec())
    print(training_spec(steps = 100))
  })
})

test_that("a printed mapping with every kind of finding", {
  # The findings are set here, so that the text cannot depend on a processor's rounding.
  mapped <- five_types()
  mapped$composition$cells <- c(70, 60, 60, 50, 60)
  mapped$populations[c("cells", "label", "gained", "lost", "in_controls")] <-
    list(60, "c", "SST, RBP4", "INS", TRUE)
  mapped$samples[c("effect", "raised", "lowered")] <- list(0.4567, "MALAT1", "RPL3, RPS6")
  mapped$responses <- data.frame(sample = "sample", label = "a", gained = "ISG15", lost = "")
  mapped$clusters <-
    data.frame(cluster = 4, size = 25, label = "b", novelty = 0.96, population = NA)
  mapped$cells$artefact[] <- c("doublet", "doublet", "empty", rep(NA, 297))
  expect_text({
    print(mapped)
  })
})

test_that("other printed results", {
  expect_text({
    fit <- quick_fit(blobs(), verbose = TRUE)
    print(feature_axes(fit, blobs()))
  })
  expect_text(mask_numbers = TRUE, {
    print(tsne_layout(blobs(), iterations = 0, init = cbind(1:300, 1:300)))
  })
})

test_that("bulk references", {
  profiles <- rowsum(rare_genes(groups(600, 4), 1), groups(600, 4))
  expect_text({
    fit <- quick_fit(profiles, labels = 1:4)
    predict(fit, rare_genes(groups(200, 4), 2))
  })
})

test_that("mappings and studies", {
  fit <- labelled_fit()
  new <- sample_counts(groups(360, 4), seed = 2)
  donor <- rep(letters[1:6], each = 60)
  mapped <- map_sample(fit, new, donor)
  panel_fit <- quick_fit(sample_panel(groups(900, 6)), labels = groups(900, 6))
  unstained <- sample_panel(groups(900, 6), seed = 2)
  unstained[, "CD3"] <- withr::with_seed(1, rnorm(900, sd = 0.2))
  expect_text({
    map_sample(fit, new[, 1:100])
    map_sample(fit, `colnames<-`(new, rev(colnames(new))))
    map_sample(panel_fit, unstained)
    map_sample(fit, new, donor, control = "z")
    map_sample(fit, new, donor, control = letters[1:6])
    pseudobulk(mapped)
    pseudobulk(mapped, new[-1, ])
    pseudobulk(mapped, log_normalise(new))
  })
  skip_if_not_installed("limma")
  skip_if_not_installed("statmod")
  group <- rep(c("case", "control"), 3)
  expect_text({
    compare_samples(mapped, group[-1])
    compare_samples(mapped, rep("case", 6))
    compare_samples(mapped, rep(group, 60))
    compare_samples(mapped, group, pair = c(1, 1, 2, 2, 3, NA))
    compare_samples(mapped, group, pair = group)
    compare_samples(mapped, c("case", rep("control", 5)))
  })
})

test_that("plots and reports", {
  fit <- quick_fit(blobs())
  mapped <- five_types()
  withr::local_dir(withr::local_tempdir())
  withr::local_pdf(NULL)
  expect_text({
    plot(fit, colour = 1:5)
    plot(fit, colour = "p_value")
    plot(fit, color = groups(300))
    plot(mapped, type = "genes", populations = 2)
    mapping_report(mapped, "report.pdf")
    mapping_report(mapped, "absent/report.html")
  })
})

test_that("Seurat objects", {
  object <- as_seurat(counts())
  reference <- quick_seurat(object)
  expect_text({
    vptsne(object)
    RunVPTSNE(object, assay = "ADT")
    RunVPTSNE(object, dims = 1:5, features = "gene1")
    RunVPTSNE(object, perplxity = 5)
    RunVPTSNE(object, n_components = 3)
    RunVPTSNE(object, batch = "donor")
    MapVPTSNE(object, object)
    ProjectVPTSNE(object, vptsne_model(reference), labels = "type")
  })
  expect_text(mask_numbers = TRUE, {
    ProjectVPTSNE(as_seurat(treated()), reference)
  })
})

test_that("Seurat references with corrected values", {
  object <- as_seurat(counts())
  query <- Seurat::NormalizeData(as_seurat(counts(seed = 2)), verbose = FALSE)
  aligned <- `colnames<-`(blobs(), paste0("harmony_", 1:8))
  rownames(aligned) <- colnames(object)
  object[["harmony"]] <- SeuratObject::CreateDimReducObject(aligned, assay = "RNA")
  corrected <- SeuratObject::CreateAssayObject(data = t(log_normalise(counts())))
  # Seurat 5 warns that it has no counts.
  suppressWarnings(object[["integrated"]] <- corrected)
  expect_text({
    project_seurat(query, quick_seurat(object, reduction = "harmony"))
    project_seurat(query, quick_seurat(object, assay = "integrated"))
  })
})

test_that("SingleCellExperiments", {
  experiment <- as_sce(counts())
  reference <- quick_sce(experiment)
  expect_text({
    runVPTSNE(experiment, altexp = "adt")
    mapVPTSNE(as_sce(counts(seed = 2), assay = "X"), reference)
    mapping_report(mapVPTSNE(experiment, reference), "report.html")
  })
})
