test_that("every method from the papers separates clusters, and places a cell by itself alone", {
  variants <- list(
    umap = list(loss = "umap", network = network_spec(min_dist = 0.5)),
    largevis = list(loss = "largevis", training = quick_training(300, negative_samples = 3)),
    clipped = list(
      training = quick_training(optimiser = "rmsprop", clip_layers = TRUE, clip_loss = 0.5)
    ),
    normalised = list(vae = NULL, network = network_spec(batch_norm = TRUE)),
    recursive = list(
      loss = c("tsne", "tsne", "umap"), network = network_spec(batch_norm = TRUE),
      training = quick_training(affinity_layer = c(0, 2, 5))
    ),
    by_batch = list(
      loss = c("tsne", "tsne", "umap"),
      training = quick_training(affinity_layer = c(0, 1, 1), affinities = "batch")
    ),
    finished = list(
      loss = c("tsne", "batch_umap"), training = quick_training(affinity_layer = c(0, 1))
    ),
    sampled = list(training = quick_training(300, affinities = "sampled")),
    codes = list(
      vae = vae_spec(steps = 500, batch_norm = TRUE, importance_samples = 8, learning_rate = 1e-2),
      training = quick_training(train_on = "codes")
    ),
    image = list(
      network = network_spec(16, image = c(6, 5), filters = c(3, 4)), training = quick_training(300)
    ),
    flow = list(vae = quick_vae(flow = 2), training = quick_training(train_on = "posterior")),
    prior = list(
      vae = quick_vae(prior_components = 30),
      training = quick_training(300, train_on = "prior", init = "isomap")
    ),
    denoising = list(vae = quick_vae(corruption = 0.5)),
    code = list(network = NULL, vae = vae_spec(steps = 400, importance_samples = 8)),
    autoencoder = list(network = NULL, vae = quick_vae(beta = 0), refine = TRUE),
    isomap = list(training = quick_training(init = "isomap", affinities = "batch")),
    random = list(training = quick_training(init = "random"))
  )
  for (name in names(variants)) {
    fit <- expect_training_separates(variants[[name]], name)
    expect_identical(predict(fit, twins()[7, ])[1, ], fit$embedding[7, ], label = name)
    if (!is.null(fit$settings$vae)) expect_finite(score_cells(fit, twins(5)))
    expect_output(print(summary(fit)), "300 cells")
    again <- do.call(vptsne, c(list(twins()), fit$settings, threads = 1))
    expect_identical(again, fit, label = name)
  }
})

test_that("there may be more negative samples than a minibatch has points", {
  training <- quick_training(5, negative_samples = 200)
  expect_finite(quick_fit(blobs(), loss = "largevis", training = training)$embedding)
})

test_that("pixels that are always blank keep their place in an image", {
  x <- twins()
  x[, c(1, 6, 30)] <- 0
  for (vae in list(NULL, quick_vae())) {
    network <- network_spec(16, image = c(6, 5), filters = 4)
    fit <- quick_fit(x, vae = vae, network = network, training = quick_training(300))
    expect_gt(accuracy(fit$embedding, groups(300, 10)), 0.95)
    expect_identical(predict(fit, x[7, ])[1, ], fit$embedding[7, ])
  }
})

test_that("each loss pulls apart rings that its start lays on top of each other", {
  for (loss in c("umap", "largevis")) {
    fit <- vptsne(rings(), loss = loss, seed = 1)
    expect_gt(accuracy(fit$embedding, groups(600, k = 5)), 0.95, label = loss)
  }
})

test_that("stages are recorded, and a later one goes on from the one before", {
  training <- quick_training(c(80, 5), learning_rate = c(1e-2, 1e-9))
  fit <- quick_fit(blobs(), loss = c("tsne", "umap"), training = training)
  first <- fit$settings
  first$loss <- "tsne"
  first$training[per_stage] <- lapply(first$training[per_stage], `[`, 1)
  alone <- do.call(vptsne, c(list(blobs()), first))$embedding
  expect_equal(fit$embedding, alone, tolerance = 1e-4)
  expect_identical(fit$earlier, list(alone))
  expect_equal(summary(fit)$stages[c("vae", "map", "map 2"), "steps"], c(60, 80, 5))
  expect_output(print(fit), "80 t-SNE steps then 5 UMAP steps")
})

test_that("a recursive stage takes its neighbours from the hidden layer", {
  # The first stage teaches the network the families alone, so its last layer forgets the twins.
  families <- 10 * cbind(cospi(0.4 * groups(300, 5)), sinpi(0.4 * groups(300, 5)))
  twins_told <- function(layer, affinities) {
    training <- quick_training(
      c(1000, 300), layout = families, affinity_layer = c(0, layer), affinities = affinities,
      learning_rate = 1e-2
    )
    network <- network_spec(c(32, 32, 2))
    fit <- quick_fit(twins(), loss = c("layout", "tsne"), network = network, training = training)
    accuracy(fit$embedding, groups(300, 2))
  }
  for (affinities in c("graph", "batch")) {
    expect_gt(twins_told(0, affinities), 0.95)
    expect_lt(twins_told(3, affinities), 0.8)
  }
})

test_that("a given layout is learned in its own units, with rows matched by name", {
  x <- blobs()
  layout <- 1000 + cbind(x[, 1]^2, 50 * sin(x[, 2] / 4))
  training <- quick_training(600, layout = layout[300:1, ], input_noise = 0, max_cells = 250)
  fit <- quick_fit(x, loss = "layout", training = training)
  expect_lt(mean((fit$embedding - layout)^2), 0.01 * mean(apply(layout, 2, var)))
})

test_that("a Seurat object's own map becomes projectable", {
  seurat <- as_seurat(counts())
  given <- tsne_layout(counts(), seed = 1)
  seurat <- RunVPTSNE(
    seurat, loss = "layout", training = training_spec(layout = given), verbose = FALSE
  )
  query <- project_seurat(as_seurat(counts(60, seed = 2)), seurat)
  expect_gt(accuracy(given, groups(300), map_of(query), groups(60)), 0.97)
})

test_that("without a network, the map is the VAE's code", {
  fit <- quick_fit(blobs(), n_components = 3, network = NULL)
  expect_equal(unname(fit$embedding), unname(predict(fit, blobs(), type = "latent")))
})

test_that("annealing tightens the estimate of log p(x), and still gives a cell one score", {
  score <- function(x, ...) {
    # Barely trained, so that the posterior leaves room for improvement.
    score_cells(quick_fit(blobs(), vae = vae_spec(latent = 4, steps = 5, ...)), x)$log_lik
  }
  annealed <- function(x, steps) score(x, importance_samples = 8, annealing_steps = steps)
  new <- blobs(100, seed = 2)
  truth <- score(new, importance_samples = 10000)
  expect_lt(mean(abs(annealed(new, 300) - truth)), mean(abs(annealed(new, 0) - truth)) / 2)
  expect_identical(annealed(new[9, ], 20), annealed(new, 20)[9])
})

test_that("a denoising VAE removes the noise that it was trained on", {
  error <- function(corruption) {
    vae <- vae_spec(corruption = corruption, steps = 600, learning_rate = 3e-3)
    noisy <- blobs() + withr::with_seed(3, rnorm(2400, sd = 2))
    mean((predict(quick_fit(blobs(), vae = vae), noisy, type = "reconstruction") - blobs())^2)
  }
  expect_lt(error(0.5), error(0) / 2)
})

test_that("UMAP's curve has its published constants", {
  expect_equal(umap_curve(0.1), c(a = 1.577, b = 0.895), tolerance = 1e-3)
})

test_that("methods that do not go together say so", {
  refused <- function(pattern, ..., training = list()) {
    expect_error(vptsne(blobs(), ..., training = do.call(training_spec, training)), pattern)
  }
  refused("`loss` must be one of", loss = c("tsne", "sne"))
  refused("`loss` must be one of", loss = character())
  refused("`steps` must be a whole number", training = list(steps = c(5, 0)))
  refused("ask for 2 and 3 stages", loss = c("tsne", "umap"), training = list(steps = 1:3))
  refused("network has 6 hidden layers", training = list(affinity_layer = 7))
  refused("go together", loss = "layout")
  refused("go together", training = list(layout = blobs(p = 2)))
  refused("would move", loss = "layout", refine = TRUE, training = list(layout = blobs(p = 2)))
  refused("300 by 2 matrix", training = list(init = blobs(20, p = 2)))
  refused("no places", training = list(init = blobs(p = 2), train_on = "prior"))
  refused("9 pixels.*reads 8", network = network_spec(image = c(3, 3)))
  refused("limit is 4 GB", network = network_spec(image = c(4, 2), filters = c(1e4, 1e4)))
  refused("needs a VAE", network = NULL, vae = NULL)
  refused("`latent` is 5", network = NULL, vae = vae_spec(latent = 5))
  refused("`loss` must be left out", network = NULL, loss = "umap")
})
