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
  expect_warning(partial <- predict(fit, x[, 1:100], type = "latent"), "50 absent features")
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
  expect_error(predict(fit, x[, 8:1]), "more than one feature")
})

test_that("unnamed features match by position at equal width only", {
  x <- blobs()
  named <- quick_fit(x)
  expect_identical(predict(named, unname(x)), `rownames<-`(named$embedding, NULL))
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
