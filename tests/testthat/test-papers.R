# The preset, with a few steps and narrow layers.
brief <- function(method, x, image = NULL, steps = 3) {
  preset <- paper_preset(method, nrow(x), image)
  preset$training$steps[] <- steps
  preset$network$hidden <- pmin(preset$network$hidden, 48)
  if (!is.null(preset$vae)) preset$vae[c("steps", "batch_size")] <- list(2 * steps, 128)
  c(list(x), preset, seed = 1)
}

test_that("each preset learns a map, without a warning or any of our aids", {
  for (method in c("vptsne", "nn-tsne", "nn-umap", "nn-largevis", "recursive")) {
    fit <- expect_no_warning(do.call(vptsne, brief(method, blobs(), steps = 100)))
    expect_gt(accuracy(fit$embedding, groups(300)), 0.95, label = method)
    training <- fit$settings$training
    expect_equal(
      training[c("schedule", "warmup", "init", "input_noise")],
      list(schedule = "constant", warmup = 0, init = "random", input_noise = 0)
    )
    expect_true(training$gravity == 0 || !"tsne" %in% fit$settings$loss)
  }
})

test_that("presets fit images and the fewest cells, and count in epochs", {
  images <- stats::plogis(blobs(10, p = 30))
  for (method in c("vptsne", "nn-tsne", "recursive")) {
    expect_finite(do.call(vptsne, brief(method, images, c(6, 5)))$embedding)
  }
  expect_equal(paper_preset("recursive", 60000)$training$steps, 24 * c(100, 50, 50, 50, 100))
  expect_equal(paper_preset("recursive", 100)$training$affinity_layer, c(0, 6, 7, 8, 8))
  expect_error(paper_preset("tsne", 100), "`method` must be one of")
  expect_error(paper_preset("vptsne"), "`n_cells`")
  expect_error(paper_preset("vptsne", 100, 28), "`image` must be")
})

test_that("a VAE that was trained with batch normalisation reconstructs each cell alone", {
  vae <- vae_spec(32, steps = 600, batch_norm = TRUE, learning_rate = 1e-2)
  fit <- quick_fit(blobs(), vae = vae)
  found <- predict(fit, blobs(), type = "reconstruction")
  expect_lt(mean((found - blobs())^2), 0.05 * mean(apply(blobs(), 2, var)))
  expect_identical(predict(fit, blobs()[5, ], type = "reconstruction")[1, ], found[5, ])
})

test_that("training on codes draws no noise from the decoder", {
  # So loose a likelihood drowns the clusters in a draw, but not in its mean.
  loss <- function(train_on) {
    training <- quick_training(200, train_on = train_on, affinities = "batch")
    fit <- quick_fit(blobs(), vae = quick_vae(noise = 5, beta = 0.001), training = training)
    utils::tail(fit$history$loss, 1)
  }
  expect_lt(loss("codes"), loss("posterior") - 0.2)
})
