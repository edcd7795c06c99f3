test_that("the vote matches a brute-force vote in feature space", {
  reference <- blobs()
  new <- blobs(50, seed = 2)
  labels <- withr::with_seed(1, sample(c("x", "y", "z"), 300, replace = TRUE))
  expected <- apply(squared_distances(new, reference), 1, function(distances) {
    nearest <- order(distances)[1:7]
    weights <- exp(-distances[nearest] / max(distances[nearest]))
    sort(tapply(weights, labels[nearest], sum) / sum(weights), decreasing = TRUE)[1]
  }, simplify = FALSE)
  votes <- transfer_labels(quick_fit(reference), reference, labels, new, k = 7)
  expect_equal(votes$label, unname(vapply(expected, names, "")))
  expect_equal(votes$confidence, unname(unlist(expected)), tolerance = 1e-5)
  expect_identical(rownames(votes), rownames(new))
})

test_that("labels keep their type, and missing ones do not vote", {
  x <- blobs()
  fit <- quick_fit(x, vae = NULL)
  labels <- factor(c("T", "B", "NK")[groups(300)], c("T", "B", "NK", "unused"))
  expect_identical(transfer_labels(fit, x, replace(labels, 1:200, NA), x)$label, labels)
  expect_identical(transfer_labels(fit, x, rev(setNames(labels, rownames(x))), x)$label, labels)
  expect_identical(transfer_labels(fit, x[1:3, ], 1:3, x)$label, groups(300))
  expect_identical(transfer_labels(fit, x, labels, x[0, ])$label, labels[0])
  expect_error(transfer_labels(fit, x, labels[-1], x), "`labels`.*300 cells of `reference`")
  expect_error(transfer_labels(fit, x, rep(NA, 300), x), "all missing")
})
