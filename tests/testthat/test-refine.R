test_that("refinement keeps more neighbours, and leaves the scores alone", {
  x <- blobs(600)
  plain <- quick_fit(x)
  refined <- quick_fit(x, refine = TRUE)
  expect_gt(kept_neighbours(x, refined$embedding), 2 * kept_neighbours(x, plain$embedding))
  expect_identical(score_cells(refined, blobs(seed = 2)), score_cells(plain, blobs(seed = 2)))
  expect_output(print(refined), "refined")
})

test_that("a cell's place depends on it alone, and a training cell returns to its own", {
  variants <- list(
    list(blobs()), list(blobs(9000), n_components = 3), list(counts(), n_components = 1),
    list(blobs(), vae = NULL, training = quick_training(metric = "cosine", max_cells = 200)),
    list(blobs(100)[c(rep(1, 200), 2:100), ], training = quick_training(affinities = "batch")),
    list(blobs(10)), list(blobs(), batch = groups(300, 2))
  )
  for (variant in variants) {
    x <- variant[[1]]
    fit <- do.call(quick_fit, c(variant, refine = TRUE))
    expect_identical(predict(fit, x, batch = variant$batch), fit$embedding)
    new <- x[1:10, ] + diag(1, 10, ncol(x))
    batch <- variant$batch[1]
    place <- function(rows, ...) predict(fit, new[rows, , drop = FALSE], batch = batch, ...)
    expect_finite(place(1:10))
    expect_identical(place(10:1, threads = 1), place(1:10)[10:1, , drop = FALSE])
    expect_identical(place(7), place(1:10)[7, , drop = FALSE])
    expect_equal(nrow(place(integer())), 0)
  }
})

test_that("new cells land inside the clusters of a tiny refined reference", {
  fit <- vptsne(blobs(51), refine = TRUE, seed = 1)
  new <- predict(fit, blobs(102, seed = 2))
  expect_equal(accuracy(fit$embedding, groups(51), new, groups(102)), 1)
  expect_finite(predict(fit, 1e3 + blobs(5)) |> suppressWarnings())
})

test_that("refinement works through Seurat and SingleCellExperiment", {
  fit <- quick_fit(counts(), refine = TRUE)
  new <- counts(30, seed = 2)
  sce <- projectVPTSNE(as_sce(new), quick_sce(as_sce(counts()), refine = TRUE))
  expect_identical(map_of(sce), predict(fit, new))
  seurat <- project_seurat(as_seurat(new), quick_seurat(as_seurat(counts()), refine = TRUE))
  expect_identical(map_of(seurat), predict(fit, new))
})
