test_that("shuffled and extra features change nothing", {
  for (x in list(blobs(), counts())) {
    fit <- quick_fit(x, preprocess = preprocess_spec(n_features = 50))
    new <- cbind(extra = 1000.5, x[, rev(colnames(x))], other = NA)
    expect_identical(predict(fit, new), fit$embedding)
    expect_identical(predict(fit, Matrix::Matrix(new, sparse = TRUE)), fit$embedding)
    expect_identical(score_cells(fit, new), score_cells(fit, x))
  }
})

test_that("a few missing features are filled with the mean, and many are refused", {
  x <- blobs()
  fit <- quick_fit(x)
  expect_warning(filled <- predict(fit, x[, -2]), "lacks 1 of the model's 8.*scores are affected")
  x[, 2] <- fit$parameters$preprocessor$centre[2]
  expect_identical(filled, predict(fit, x))

  expect_error(predict(fit, x[, 1:3]), "has 3 of the model's 8 features")
  colnames(x) <- paste0("ENSG", 1:8)
  expect_error(score_cells(fit, x), "names like \"CD1_a\".*names like.*\"ENSG1\"")
})

test_that("library sizes make up for absent genes", {
  x <- counts()
  fit <- quick_fit(x, preprocess = preprocess_spec(features = 1:60))
  expect_warning(partial <- predict(fit, x[, 1:100], type = "latent"), "50 absent\\s+features")
  expect_lt(mean(abs(partial - predict(fit, x, type = "latent"))), 0.04)
})

test_that("names match exactly first, then loosely if that is unique", {
  x <- blobs()
  fit <- quick_fit(x)
  for (spelling in c("CD1-a", "CD1.a", "cd1_a")) {
    new <- x[, 8:1]
    colnames(new)[8] <- spelling
    expect_identical(predict(fit, new), fit$embedding)
  }
  expect_identical(predict(fit, cbind(`cd1-A` = 0, x)), fit$embedding)
  expect_error(predict(fit, cbind(`cd1-A` = 0, new)), "\"CD1_a\" could mean")
  expect_error(predict(fit, cbind(CD1_a = 0, x)), "\"CD1_a\" could mean")

  colnames(x)[1] <- "CD8-a"
  fit <- quick_fit(x)
  expect_identical(predict(fit, x[, 8:1]), fit$embedding)
})

test_that("duplicated names match only in the same order", {
  x <- blobs()
  colnames(x)[2] <- colnames(x)[1]
  fit <- quick_fit(x)
  expect_identical(predict(fit, x), fit$embedding)
  for (new in list(cbind(x, extra = 1), `colnames<-`(x, make.unique(colnames(x))))) {
    expect_message(expect_identical(predict(fit, new), fit$embedding), "in order")
  }
  numbered <- quick_fit(`colnames<-`(x, make.unique(colnames(x), "-")))
  expect_message(expect_identical(predict(numbered, x), fit$embedding), "in order")
  expect_error(predict(fit, x[, 8:1]), "more than one feature")
  expect_error(predict(fit, x[, -1]), "more than one feature")
})

test_that("a gene that could be either of two is done without", {
  x <- counts()
  fit <- quick_fit(x)
  placed <- with_one_warning(predict(fit, cbind(gene9 = 1, x)), '"gene9" could mean')
  expect_identical(placed, suppressWarnings(predict(fit, x[, -9])))
})

test_that("versions, genomes and read.csv()'s spelling are seen through, on either side", {
  x <- blobs()
  ids <- sprintf("ENSG%011d", 1:8)
  symbols <- c("4-1BB", "CD3 (Nd142)", "HLA/DR", paste0("G", 4:8))
  pairs <- list(
    list(ids, paste0(ids, ".", 8:15), "Ensembl versions"),
    list(paste0(ids, ".1"), paste0(ids, ".2"), "Ensembl versions"),
    list(symbols, paste0("GRCh38_", symbols), "genome"),
    list(ids, paste0("mm10___", ids, ".3"), "versions or genome"),
    list(symbols, paste0(c("X.U.FEFF.", rep("", 7)), make.names(symbols)), "read.csv")
  )
  for (pair in pairs) {
    for (side in 1:2) {
      fit <- quick_fit(`colnames<-`(x, pair[[side]]))
      new <- `colnames<-`(x, pair[[3 - side]])[, 8:1]
      expect_message(expect_identical(predict(fit, new), fit$embedding), pair[[3]])
    }
  }
  # Two genomes' genes differ only in case.
  both <- `colnames<-`(cbind(-x, x), c(paste0("mm10_", tolower(symbols)), paste0("hg19_", symbols)))
  fit <- quick_fit(`colnames<-`(x, symbols))
  expect_identical(suppressMessages(predict(fit, both)), fit$embedding)
})

test_that("genes that were dropped for being undetected count as zeros", {
  new <- rare_genes(rep(1, 40), 2)
  for (scale in list(identity, log_normalise)) {
    fit <- quick_fit(scale(rare_genes(groups(600, 4), 1)))
    filtered <- scale(new)[, colSums(new) > 0]
    expect_lt(ncol(filtered), 650)
    scores <- with_one_warning(score_cells(fit, filtered), "undetected.*% of the reference")
    expect_identical(scores, score_cells(fit, scale(new)))
  }
  expect_error(predict(fit, scale(new)[, seq(1, 1000, 2)]), "has \\d+ of the model's")
})

test_that("features that were padded with zeros count as absent", {
  types <- groups(200, 4)
  for (make in list(sample_counts, sample_panel)) {
    fit <- labelled_fit(make)
    new <- make(types, seed = 2)
    absent <- seq_len(ncol(new)) %% 4 == 0 & colMeans(new != 0) > 0.1
    padded <- t(t(new) * !absent)
    for (verb in list(score_cells, map_sample)) {
      found <- with_one_warning(verb(fit, padded), paste("only zeros for", sum(absent)))
      expected <- suppressWarnings(verb(fit, new[, !absent]))
      found$warnings <- expected$warnings <- NULL
      expect_identical(found, expected)
    }
  }
})

test_that("unnamed features match by position at equal width only", {
  x <- blobs()
  named <- quick_fit(x)
  placed <- with_one_warning(predict(named, unname(x)), "`newdata` has no feature names")
  expect_identical(placed, `rownames<-`(named$embedding, NULL))
  with_one_warning(predict(quick_fit(unname(x)), x), "The model has no feature names")
  expect_silent(predict(quick_fit(unname(x)), as.data.frame(unname(x))))
  expect_error(predict(named, unname(x[, -1])), "has 7 features and the model takes 8")
  expect_error(predict(quick_fit(unname(x)), cbind(x, 1)), "by position")
})

test_that("genes in rows are recognised", {
  x <- blobs()
  expect_error(predict(quick_fit(x), t(x)), "transposed")
  expect_error(predict(quick_fit(x), t(x[1:8, ])), "transposed")
  expect_error(predict(quick_fit(unname(x)), t(unname(x))), "transposed")
})

test_that("awkward names stay text", {
  for (name in c("%s%n", "{stop('run')}", "two\nlines", "caf\xe9")) {
    x <- blobs()
    colnames(x)[1] <- name
    fit <- quick_fit(x)
    shown <- encodeString(name, quote = '"')
    expect_warning(predict(fit, x[, -1]), shown, fixed = TRUE)
    expect_error(predict(fit, x[, 7:8]), shown, fixed = TRUE)
    x[1, 1] <- NA
    expect_error(vptsne(x), shown, fixed = TRUE)
  }
})

test_that("cofactors by position count the features that are left out for their type", {
  sce <- as_sce(counts(60)[, 1:5])
  SummarizedExperiment::rowData(sce)$feature_type <- c("Antibody Capture", rep("Gene", 4))
  for (cofactor in list(1:5, 2:5)) {
    spec <- preprocess_spec(cofactor = cofactor)
    fitted <- suppressMessages(runVPTSNE(sce, preprocess = spec, vae = NULL))
    expect_equal(S4Vectors::metadata(fitted)$vptsne[[1]]$settings$preprocess$cofactor, 2:5)
  }
})
