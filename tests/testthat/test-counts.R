x <- counts(2000)
fit <- quick_fit(x, vae = vae_spec(
  likelihood = "negative_binomial", latent = 4, steps = 500, calibration_cells = 600
))

test_that("reconstructions are the expected counts behind the noise", {
  denoised <- predict(fit, x, type = "reconstruction")
  expect_identical(dimnames(denoised), dimnames(x))
  by_type <- rowsum(x, groups(2000))
  truth <- (1e4 * by_type / rowSums(by_type))[groups(2000), ]
  expect_lt(mean(abs(denoised - truth)), mean(abs(1e4 * x / rowSums(x) - truth)) / 5)
  expect_gt(accuracy(fit$embedding, groups(2000)), 0.99)
})

test_that("log_lik is close to the likelihood of the model that made the data", {
  new <- counts(300, seed = 2)
  by_type <- rowsum(x, groups(2000))
  means <- (by_type / rowSums(by_type))[groups(300), ] * rowSums(new)
  exact <- rowSums(dnbinom(new, mu = means, size = 10, log = TRUE)) + log(1 / 3)
  expect_equal(score_cells(fit, new)$log_lik, unname(exact), tolerance = 0.03)
})

test_that("p-values ignore depth, although log_lik follows it", {
  new <- counts(2000, seed = 2)
  scores <- score_cells(fit, new)
  expect_lt(cor(scores$log_lik, rowSums(new), method = "spearman"), -0.9)
  expect_lt(abs(cor(scores$p_value, rowSums(new), method = "spearman")), 0.15)
  flagged <- tapply(scores$outlier, rowSums(new) > median(rowSums(new)), mean)
  expect_lt(max(abs(flagged - 0.05)), 0.035)
  expect_gt(mean(score_cells(fit, counts(400, seed = 3, k = 4))$outlier[groups(400, 4) == 4]), 0.9)
  expect_finite(score_cells(fit, 0 * new[1:2, ]))
})

test_that("simulated cells are counts, and other input is refused", {
  cells <- simulate(fit, 200, seed = 1)
  expect_true(all(cells >= 0 & cells == round(cells)))
  expect_equal(mean(rowSums(cells)), 1e4, tolerance = 0.1)
  expect_error(
    vptsne(log1p(x), vae = vae_spec(likelihood = "negative_binomial")), "needs raw counts"
  )
})
