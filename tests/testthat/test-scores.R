test_that("p-values are calibrated on new cells from the same source", {
  for (make in list(blobs, counts)) {
    fit <- quick_fit(make(4000), vae = quick_vae(calibration_cells = 1500))
    scores <- score_cells(fit, make(3000, seed = 2))
    expect_named(scores, c("log_lik", "p_value", "outlier"))
    expect_lt(abs(mean(scores$outlier) - 0.05), 0.02)
    expect_lt(abs(mean(scores$p_value < 0.5) - 0.5), 0.05)
    expect_gt(cor(scores$p_value, scores$log_lik, method = "spearman"), 0.9)
  }
})

test_that("log_lik is the log density of the standardised features", {
  x <- withr::with_seed(1, matrix(rnorm(12000), 4000))
  fit <- quick_fit(x, vae = vae_spec(steps = 600, prior_components = 1, learning_rate = 3e-3))
  exact <- rowSums(dnorm(x[1:500, ], log = TRUE))
  expect_lt(median(abs(score_cells(fit, x[1:500, ])$log_lik - exact)), 0.15)
})

test_that("an unseen population is flagged, even between known ones", {
  x <- blobs(900)
  fit <- vptsne(x[groups(900) != 3, ], training = quick_training(), seed = 1)
  expect_true(all(score_cells(fit, x[groups(900) == 3, ])$outlier))
  between <- (colMeans(x[groups(900) == 1, ]) + colMeans(x[groups(900) == 2, ])) / 2
  expect_true(score_cells(fit, between)$outlier)
  scores <- score_cells(fit, x, alpha = 0.5)
  expect_identical(scores$outlier, scores$p_value < 0.5)
})

test_that("a rare type is not flagged for being rare", {
  make <- function(types, seed) {
    sample_panel(types, seed) + (types == 5) * sample_panel(0 * types, 9 + seed) / 2
  }
  fit <- quick_fit(make(c(groups(12000, 4), rep(5, 120)), 1))
  scores <- score_cells(fit, make(c(groups(2000, 4), rep(5, 300)), 2))
  by_likelihood <- scores$log_lik < quantile(scores$log_lik[1:2000], 0.05)
  expect_gt(mean(by_likelihood[-(1:2000)]), 0.6)
  expect_lt(mean(scores$outlier[-(1:2000)]), 0.35)
})

test_that("what lies outside the components is seen", {
  silent <- function(x, mean) cbind(x, silent = matrix(mean * rowSums(x), nrow(x), 20))
  named <- function(x) `colnames<-`(round(x), paste0("gene", seq_len(ncol(x))))
  fit <- quick_fit(named(silent(sample_counts(groups(900, 4)), 0)))
  new <- sample_counts(groups(200, 4), seed = 2)
  expect_lt(mean(score_cells(fit, named(silent(new, 0)))$outlier), 0.15)
  expect_gt(mean(score_cells(fit, named(silent(new, 0.005)))$outlier), 0.95)

  # The last three markers only have noise, which the components leave out.
  fit <- quick_fit(sample_panel(groups(900, 4)), preprocess = preprocess_spec(n_pcs = 3))
  new <- sample_panel(groups(200, 4), seed = 2)
  moved <- score_cells(fit, new + 3 * (col(new) > 9))
  expect_equal(moved$log_lik, score_cells(fit, new)$log_lik, tolerance = 0.3)
  expect_gt(mean(moved$outlier), 0.95)
})

test_that("cells that common or silent genes have taken over are flagged, as counts or logged", {
  named <- function(x) `colnames<-`(x, paste0("gene", seq_len(ncol(x))))
  make <- function(types, seed) named(cbind(sample_counts(types, seed), outer(0 * types, 1:20)))
  new <- make(groups(200, 4), 2)
  # Like the mitochondrial genes, these are in every cell and are not variable ones.
  common <- order(-colMeans(new) * (seq_len(420) > 72))[1:4]
  with_share <- function(genes, share) {
    new[, genes] <- round(rowSums(new) * share / (1 - share) / length(genes))
    new
  }
  spec <- preprocess_spec(features = setdiff(1:400, common))
  for (scale in list(identity, log_normalise)) {
    fit <- quick_fit(scale(make(groups(900, 4), 1)), preprocess = spec)
    flagged <- function(x) mean(suppressWarnings(score_cells(fit, scale(x)))$outlier)
    expect_lt(flagged(new), 0.15)
    expect_gt(flagged(with_share(common, 0.3)), 0.95)
    expect_gt(flagged(with_share(401:420, 0.2)), 0.95)
  }
})

test_that("a model that cannot flag or score says so", {
  expect_warning(score_cells(quick_fit(blobs(20)), blobs(20)), "No cell can be an outlier")
  plain <- quick_fit(blobs(), vae = NULL)
  expect_error(score_cells(plain, blobs()), "needs a VAE")
  expect_error(predict(plain, blobs(), type = "latent"), "needs a VAE")
  expect_error(simulate(plain), "needs a VAE")
})

test_that("simulated cells are like the reference", {
  x <- blobs(1500)
  fit <- vptsne(x, training = quick_training(), seed = 1)
  cells <- simulate(fit, 3000, seed = 1)
  expect_identical(colnames(cells), colnames(x))
  expect_equal(colMeans(cells), colMeans(x), tolerance = 0.1)
  expect_equal(cov(cells), cov(x), tolerance = 0.1)
  expect_identical(simulate(fit, 3000, seed = 1, threads = 1), cells)
  expect_equal(dim(simulate(fit, 0)), c(0, 8))
})
