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
  expect_identical(predict(fit, unname(both), batch = sample), `rownames<-`(fit$embedding, NULL))
  expect_identical(predict(fit, both[400, ], batch = "treated")[1, ], fit$embedding[400, ])
  expect_identical(predict(fit, both[600:1, ]), fit$embedding[600:1, ])
  expect_identical(unname(predict(fit, unname(both))), unname(fit$embedding))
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
  expect_error(vptsne(both, batch = replace(sample, 7, "{odd}")), "fewer: \"{odd}\"", fixed = TRUE)
  expect_error(predict(quick_fit(both), both[1:3, ], batch = "new"), "at least 10 cells")
})
