both <- rbind(counts(), treated())
sample <- rep(c("control", "treated"), each = 300)

test_that("batches mix on the map while types stay apart", {
  expect_lt(mixing(quick_fit(both)$embedding, sample), 0.15)
  for (vae in list(quick_vae(), NULL, quick_vae(likelihood = "negative_binomial"))) {
    fit <- quick_fit(both, batch = sample, vae = vae)
    expect_gt(mixing(fit$embedding, sample), 0.35)
    expect_gt(accuracy(fit$embedding[1:300, ], groups(300), fit$embedding[301:600, ]), 0.97)
  }
  expect_output(print(fit), "2 batches")
})

test_that("a known batch is corrected cell by cell", {
  fit <- quick_fit(both, batch = sample)
  expect_identical(quick_fit(both, batch = factor(sample, rev(unique(sample))), threads = 1), fit)
  nameless <- `rownames<-`(both, NULL)
  expect_identical(predict(fit, nameless, batch = sample), `rownames<-`(fit$embedding, NULL))
  expect_identical(predict(fit, both[400, ], batch = "treated")[1, ], fit$embedding[400, ])
  expect_identical(predict(fit, both[600:1, ]), fit$embedding[600:1, ])
  expect_identical(unname(predict(fit, nameless)), unname(fit$embedding))
  namesakes <- `rownames<-`(treated(seed = 3), rownames(both)[1:300])
  expect_warning(predict(fit, namesakes), "left uncorrected")
  expect_lt(mean(score_cells(fit, treated(seed = 3), batch = "treated")$outlier), 0.15)
})

test_that("a new batch is fitted against a frozen reference, in any order", {
  x <- blobs(900)
  fit <- quick_fit(x)
  new <- sweep(blobs(600, seed = 2), 2, c(3, -3), "+")
  expect_gt(mean(score_cells(fit, new)$outlier), 0.9)
  expect_lt(mean(score_cells(fit, new, batch = "new")$outlier), 0.1)
  placed <- predict(fit, new, batch = "new")
  expect_gt(mixing(rbind(fit$embedding[1:600, ], placed), rep(1:2, each = 600)), 0.35)
  expect_identical(predict(fit, new[600:1, ], batch = "new"), placed[600:1, ])
  expect_equal(dim(predict(fit, new[0, ], batch = "new")), c(0, 2))
})

test_that("bad batches are named", {
  expect_error(vptsne(both, batch = sample[-1]), "each of the 600 cells")
  expect_error(vptsne(both, batch = replace(sample, 7, NA)), "missing for cell 7")
  expect_error(vptsne(both, batch = 1:600), "names samples and not cells")
  expect_error(predict(quick_fit(both), both, batch = 1:600), "name samples, not cells")
})

test_that("a sample of a few cells is left uncorrected, and the others are not", {
  small <- replace(sample, 598:600, "{odd}")
  expect_warning(fit <- quick_fit(both, batch = small), "uncorrected: \"{odd}\"", fixed = TRUE)
  expect_gt(mixing(fit$embedding, sample), 0.35)
  expect_identical(fit$embedding[598:600, ], predict(fit, both[598:600, ], batch = "control"))

  new <- blobs(60, seed = 2) + 2
  batch <- rep(c("small", "large"), c(6, 54))
  format_1 <- readRDS(test_path("fixtures", "format-1.rds"))$plain$model
  for (fit in list(quick_fit(blobs()), format_1)) {
    expect_warning(placed <- predict(fit, new, batch = batch), class = "vptsne_small_sample")
    expect_identical(placed[1:6, ], predict(fit, new[1:6, ]))
    expect_identical(placed[-(1:6), ], predict(fit, new[-(1:6), ], batch = "large"))
  }
  fit <- quick_fit(counts())
  few <- treated(6)
  expect_warning(scores <- score_cells(fit, few, batch = "new"), "1 sample has under 10")
  expect_identical(scores, score_cells(fit, few))
})
