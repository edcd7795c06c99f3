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

test_that("a type with five reference cells wins its own cells, and few others", {
  types <- c(groups(600, 3), rep(4, 5))
  new_types <- groups(400, 4)
  # Noise in many dimensions makes all voters about equally far.
  noisy <- function(types, seed) {
    noise <- withr::with_seed(seed + 9, matrix(rnorm(40 * length(types)), ncol = 40))
    unname(cbind(sample_panel(types, seed), noise))
  }
  reference <- noisy(types, 1)
  votes <- transfer_labels(quick_fit(reference, vae = NULL), reference, types, noisy(new_types, 2))
  expect_gt(min(tapply(votes$label == new_types, new_types, mean)), 0.93)
})

test_that("several label columns give a result for each", {
  x <- blobs()
  fit <- quick_fit(x, vae = NULL)
  labels <- data.frame(fine = letters[groups(300)], broad = groups(300) == 1)
  votes <- transfer_labels(fit, x, labels, x)
  expect_identical(list(votes$label, votes$label_fine), list(labels$fine, labels$fine))
  expect_identical(votes$label_broad, labels$broad)
  expect_named(votes[-(1:2)], c("label_fine", "confidence_fine", "label_broad", "confidence_broad"))
})
