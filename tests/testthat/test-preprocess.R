# The stored preprocessing, redone in R from the model's own numbers.
standardised <- function(fit, values) {
  stored <- fit$parameters$preprocessor
  pmin(scale(values[, stored$selected + 1], stored$centre, stored$spread), stored$clip)
}

test_that("counts follow the usual recipe, as base R computes it", {
  x <- counts(400)
  fit <- quick_fit(x, vae = NULL, preprocess = preprocess_spec(n_features = 60, n_pcs = 2))
  stored <- fit$parameters$preprocessor
  logged <- log1p(x / rowSums(x) * 1e4)
  expect_equal(stored$centre, unname(colMeans(logged)[stored$selected + 1]))
  expect_equal(stored$spread, unname(apply(logged, 2, sd)[stored$selected + 1]) * sqrt(399 / 400))
  expect_gte(sum(stored$selected < 45), 38)
  exact <- prcomp(standardised(fit, logged), rank. = 2)
  expect_equal(
    abs(colSums(exact$rotation * stored$rotation)), c(PC1 = 1, PC2 = 1), tolerance = 1e-4
  )
})

test_that("asinh is stored, applied to new cells and undone in reconstructions", {
  x <- blobs()
  raw <- 150 * sinh(x)
  fit <- quick_fit(raw, preprocess = preprocess_spec("asinh", cofactor = 150))
  plain <- quick_fit(x)
  expect_equal(predict(fit, raw, type = "latent"), predict(plain, x, "latent"), tolerance = 1e-3)
  expect_lt(mean(abs(asinh(predict(fit, raw, type = "reconstruction") / 150) - x)), 0.3)
})

test_that("reconstructed counts are log-normalised, under the genes' names", {
  x <- counts()
  fit <- quick_fit(x, preprocess = preprocess_spec(features = paste0("gene", 40:1)))
  denoised <- predict(fit, x, type = "reconstruction")
  expect_identical(dimnames(denoised), dimnames(x[, 1:40]))
  logged <- log1p(x / rowSums(x) * 1e4)[, 1:40]
  expect_equal(rowsum(denoised, groups(300)), rowsum(logged, groups(300)), tolerance = 0.05)
  expect_error(quick_fit(x, preprocess = preprocess_spec(features = "nope")), "asks for \"nope\"")
})

test_that("units and offsets do not spoil the map", {
  for (x in list(blobs() * 1e-8, blobs() * 1e8, blobs() * 1e-60, blobs() + 1e10)) {
    expect_gt(accuracy(quick_fit(x)$embedding, groups(300)), 0.99)
  }
})

test_that("constant features, empty cells and huge values give finite results or a clear error", {
  x <- cbind(blobs(), constant = 0.1)
  for (scale in c(FALSE, TRUE)) {
    fit <- quick_fit(x, preprocess = preprocess_spec(scale = scale))
    new <- x
    new[, "constant"] <- seq(-5, 5, length.out = 300)
    new[1, 1] <- 1e30
    expect_finite(predict(fit, new))
    expect_finite(score_cells(fit, new))
    expect_true(score_cells(fit, new)$outlier[1])
  }
  expect_error(quick_fit(new), "1e\\+30 in cell 1 \\(\"cell1\"\\), feature 1")

  x <- counts()
  x[1, ] <- 0
  fit <- quick_fit(x)
  expect_finite(fit$embedding)
  expect_finite(score_cells(fit, x))
})

test_that("a wide sparse matrix is never made dense", {
  # Dense, this would take 16 GB.
  x <- withr::with_seed(1, Matrix::rsparsematrix(2000, 1e6, nnz = 2e5, rand.x = function(n) {
    rpois(n, 2) + 1
  }))
  expect_finite(quick_fit(x)$embedding)
})
