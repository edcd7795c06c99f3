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

test_that("printed results", {
  fit <- labelled_fit()
  responding <- sample_counts(groups(600, 4), seed = 3)
  responding[1:300, 100:110] <- 20 * responding[1:300, 100:110]
  donor <- rep(c("case", "control"), each = 300)
  expect_text(mask_numbers = TRUE, {
    quick_fit(blobs(), verbose = TRUE)
    print(five_types(fit))
    print(map_sample(fit, responding, donor, control = "control"))
    print(feature_axes(quick_fit(blobs()), blobs()))
    print(tsne_layout(blobs(), iterations = 10, seed = 1))
  })
})

test_that("mappings and studies", {
  fit <- labelled_fit()
  new <- sample_counts(groups(360, 4), seed = 2)
  donor <- rep(letters[1:6], each = 60)
  mapped <- map_sample(fit, new, donor)
  panel <- sample_panel(groups(400, 4), seed = 2)
  expect_text({
    map_sample(fit, new[, 1:100])
    map_sample(fit, `colnames<-`(new, rev(colnames(new))))
    map_sample(labelled_fit(sample_panel), replace(panel, col(panel) == 3, 0))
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

test_that("SingleCellExperiments", {
  experiment <- as_sce(counts())
  reference <- quick_sce(experiment)
  expect_text({
    runVPTSNE(experiment, altexp = "adt")
    mapVPTSNE(as_sce(counts(seed = 2), assay = "X"), reference)
    mapping_report(mapVPTSNE(experiment, reference), "report.html")
  })
})
