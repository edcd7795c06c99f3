# What users read about their arguments and data. Other tests check when each message is given.

x <- blobs()
genes <- counts()
logged <- log_normalise(genes)
fit <- quick_fit(x)
gene_fit <- quick_fit(genes)

test_that("arguments", {
  expect_text({
    vptsne(x, n_components = 1.5)
    vptsne(x, device = "gpu")
    vptsne(x, vae = list())
    vptsne(x, 4, refine = TRUE)
    training_spec(schedule = "step")
    vptsne(blobs(31), perplexity = 30)
    vptsne(x, vae = vae_spec(calibration_cells = 299))
    vptsne(x, network = network_spec(c(1e6, 1e6)))
    vptsne(x, network = network_spec(input = 5))
    vptsne(x, network = network_spec(image = c(4, 4)))
    vptsne(x, network = NULL, vae = vae_spec(latent = 5))
    vptsne(x, vae = NULL, training = training_spec(train_on = "prior"))
    vptsne(x, loss = c("tsne", "umap"), training = training_spec(steps = 1:3))
    vptsne(x, loss = "layout")
    vptsne(x, training = training_spec(affinity_layer = 20))
    vptsne(x, training = training_spec(init = x))
    vptsne(x, preprocess = preprocess_spec(features = "CD45"))
    vptsne(abs(x), preprocess = preprocess_spec(cofactor = c(CD1_a = 5, CD2_a = 150)))
    quick_fit(x, network = network_spec(min_dist = 0.5))
    quick_fit(x, training = quick_training(learning_rate = 1e30))
    quick_fit(x, vae = quick_vae(learning_rate = 1e30))
  })
})

test_that("a reference's cells", {
  frame <- as.data.frame(x)
  expect_text({
    vptsne(list(1, 2))
    vptsne(blobs(4))
    vptsne(replace(x, 302, NA))
    vptsne(replace(x, 1, 1e30))
    vptsne(matrix(0, 50, 3))
    vptsne(cbind(frame, type = "B"))
    vptsne(cbind(frame, CD9 = "1,5"))
    vptsne(data.frame(CD3.CD4 = rep("1.5;2.5", 20)))
    vptsne(cbind(frame, CD9 = c("low", 2:300)))
    vptsne(cbind(frame, X = 1:300))
    quick_fit(cbind(x, Time = 1000 * sqrt(1:300)))
    vptsne(x, values = "counts")
    vptsne(x, preprocess = preprocess_spec("counts"))
    vptsne(logged, vae = vae_spec(likelihood = "negative_binomial"))
    vptsne(x, vae = vae_spec(likelihood = "bernoulli"))
    quick_fit(logged, preprocess = preprocess_spec("counts"))
  })
})

test_that("labels, batches and carried values", {
  tiny <- rep(c("large", "tiny"), c(295, 5))
  misnamed <- stats::setNames(groups(300), c("other", rownames(x)[-1]))
  expect_text({
    vptsne(x, labels = 1:3)
    vptsne(x, labels = rep(NA, 300))
    vptsne(blobs(600), labels = 1:600)
    vptsne(x, labels = misnamed)
    vptsne(x, carry = letters[groups(300)])
    vptsne(x, batch = replace(tiny, 7, NA))
    vptsne(x, batch = 1:300)
    predict(fit, x, batch = 1:300)
    corrected <- quick_fit(x, batch = tiny)
    predict(corrected, blobs(seed = 2))
  })
  dark <- sample_panel(groups(900, 6))
  dark[601:900, "CD3"] <- 0
  expect_text({
    quick_fit(dark, batch = rep(c("first", "second"), c(600, 300)))
  })
})

test_that("a query's features", {
  expect_text({
    predict(fit, x[, -2])
    predict(fit, x[, 1:3])
    predict(fit, t(x))
    predict(fit, unname(x))
    predict(fit, unname(x[, -1]))
    predict(fit, cbind(CD1_a = 0, x))
    predict(fit, `colnames<-`(x, paste0("GRCh38_", colnames(x))))
    predict(fit, `colnames<-`(x, paste0("ENSG", 1:8)))
    predict(gene_fit, genes[, 1:120])
    predict(gene_fit, cbind(genes[, 1:120], 0 * genes[, 121:150]))
  })
})

test_that("a query's scale", {
  panel <- sample_panel(groups(300))
  expect_text(mask_numbers = TRUE, {
    predict(gene_fit, logged)
    predict(gene_fit, logged, values = "logged")
    predict(gene_fit, scale(logged))
    predict(gene_fit, counts(depth = 0.4))
    predict(quick_fit(scale(logged)), genes)
    predict(quick_fit(panel), 5 * sinh(1.3 * panel))
    predict(fit, 1000 * x)
    predict(fit, x / 1000)
    predict(quick_fit(logged), genes)
    predict(quick_fit(logged), log_normalise(genes, total = 1e6))
    predict(quick_fit(logged), scale(logged))
    predict(quick_fit(panel), scale(panel))
  })
})

test_that("models", {
  first_format <- readRDS(test_path("fixtures", "format-1.rds"))$plain$model
  plain <- quick_fit(x, vae = NULL)
  expect_text({
    score_cells(x, x)
    predict(replace(fit, "format_version", 99L), x)
    predict(replace(fit, "features", list(NULL)), x)
    map_sample(first_format, x)
    score_cells(plain, x)
    score_cells(quick_fit(blobs(20)), blobs(20))
    feature_axes(quick_fit(x, refine = TRUE), x)
    feature_axes(fit, x, features = "CD45")
  })
})

test_that("layouts", {
  few <- blobs(60)
  stopped <- tsne_layout(few, iterations = 60, seed = 1)
  index <- t(apply(squared_distances(few, few), 1, order))[, 2:31]
  expect_text({
    tsne_layout(few[1:4, ])
    tsne_layout(few, 3, method = "fft")
    tsne_layout(few, kernel = "gaussian", method = "barnes_hut")
    tsne_layout(replace(dist(few), 2, NA))
    tsne_layout(dist(few), metric = "cosine")
    tsne_layout(unname(as.matrix(dist(few))), iterations = 0)
    tsne_layout(list(few))
    tsne_layout(list(index - 1, index))
    tsne_layout(list(index, 1 / col(index)), iterations = 0)
    tsne_layout(list(index[, 1:3], col(index)[, 1:3]), perplexity = 15)
    tsne_layout(blobs(60, seed = 2), resume = stopped)
    tsne_layout(few, 3, resume = stopped)
    tsne_layout(few, resume = stopped, iterations = 50)
  })
})

test_that("paths", {
  annotated <- normalizePath(fixture_file("modalities.h5mu"))
  folder <- write_folder(genes, rep(c("Gene Expression", "Antibody Capture"), c(147, 3)))
  withr::local_dir(withr::local_tempdir())
  writeLines("Not HDF5.", "text.h5ad")
  expect_text({
    vptsne("absent.h5ad")
    vptsne(Sys.glob("*.fcs"))
    vptsne("text.h5ad")
    quick_fit(annotated, vae = NULL)
    quick_fit(folder, vae = NULL)
  })
})

test_that("FCS files", {
  types <- rep(names(blood_types)[1:5], 40)
  made <- c(
    blood_file(types, "a"), blood_file(types, "b", markers = replace(blood_panel, 7, "CD117")),
    blood_file(types, "tagged", markers = paste(blood_panel, names(blood_panel))),
    blood_file(types, "other", markers = paste0("CD", 200 + seq_along(blood_panel))),
    fcs_file(cbind(`FSC-A` = 1:3, Time = 1:3), name = "scatter"),
    fcs_file(blood(types), keywords = c(SPILL = spillover_text(blood_spillover)), name = "done")
  )
  withr::local_dir(withr::local_tempdir())
  file.copy(made, ".")
  writeLines("FCS3.1", "short.fcs")
  expect_text({
    read_fcs("absent.fcs")
    read_fcs("short.fcs")
    read_fcs("scatter.fcs")
    read_fcs("a.fcs", "CD45")
    read_fcs("a.fcs", "all", compensate = 0 * blood_spillover)
    read_fcs("done.fcs")
    reference <- quick_fit("a.fcs", vae = NULL)
    quick_fit(c("a.fcs", "b.fcs"), vae = NULL)
    quick_fit(c("a.fcs", "other.fcs"), vae = NULL)
    predict(reference, "tagged.fcs")
    predict(reference, c("a.fcs", "other.fcs"))
    predict(reference, c("a.fcs", "b.fcs"))
    write_fcs(map_sample(reference, "a.fcs"), ".")
    write_fcs(map_sample(fit, x), "mapped")
  })
})
