test_that("training turns a poor map into a good one", {
  ring <- groups(600, k = 5)
  x <- rings()
  untrained <- vptsne(x, training = training_spec(steps = 1, learning_rate = 1e-9), seed = 1)
  trained <- vptsne(x, seed = 1)
  expect_lt(accuracy(untrained$embedding, ring), 0.87)
  expect_gt(accuracy(trained$embedding, ring), 0.97)
  losses <- trained$history$loss[trained$history$stage == "map"]
  expect_lt(tail(losses, 1), losses[1])
})

test_that("every variant of the method separates clusters, new cells included", {
  variants <- list(
    no_vae = list(vae = NULL),
    thesis = list(training = quick_training(affinities = "batch", train_on = "posterior")),
    sampled_graph = list(training = quick_training(train_on = "posterior")),
    latent = list(vae = quick_vae(latent = 6), network = network_spec(input = "latent")),
    hidden = list(vae = quick_vae(hidden = c(20, 12)), network = network_spec(input = 1)),
    linear = list(
      vae = quick_vae(hidden = numeric()), network = network_spec(numeric()),
      n_components = 3, training = quick_training(300)
    ),
    learned = list(vae = quick_vae(noise = "learned", beta = 0.5, prior_components = 0)),
    relu = list(vae = quick_vae(activation = "relu"), network = network_spec(32, "leaky_relu")),
    cosine = list(training = quick_training(metric = "cosine", schedule = "cosine")),
    line = list(n_components = 1),
    space = list(n_components = 4, network = network_spec(dof = 2.5)),
    subset = list(training = quick_training(max_cells = 200, clip_norm = Inf))
  )
  for (name in names(variants)) {
    fit <- expect_training_separates(variants[[name]], name)
    expect_identical(predict(fit, twins()), fit$embedding, label = name)
  }
})

test_that("a Bernoulli VAE recovers the probabilities behind binary data", {
  chance <- 0.1 + 0.8 * outer(groups(300), groups(30), "==")
  x <- withr::with_seed(1, matrix(rbinom(9000, 1, chance), 300))
  fit <- quick_fit(x, vae = vae_spec(likelihood = "bernoulli", latent = 4, steps = 400))
  expect_lt(mean(abs(predict(fit, x, type = "reconstruction") - chance)), mean(abs(x - chance)) / 2)
  expect_setequal(simulate(fit, 50, seed = 1), c(0, 1))
  expect_error(predict(fit, 2 * x), "between 0 and 1")
  expect_error(quick_fit(blobs(), vae = vae_spec(likelihood = "bernoulli")), "between 0 and 1")
})

test_that("gravity keeps clusters from drifting apart", {
  emptiness <- function(gravity) {
    map <- quick_fit(blobs(), training = quick_training(400, gravity = gravity))$embedding
    sum(apply(map, 2, var)) / sum(apply(map[groups(300) == 1, ], 2, var))
  }
  expect_lt(emptiness(0.04), emptiness(0) / 2)
})

test_that("small data shrinks the settings, and too little names the limit", {
  for (n in c(10, 31, 159, 161)) {
    for (affinities in c("graph", "batch")) {
      fit <- quick_fit(blobs(n), training = quick_training(affinities = affinities))
      expect_equal(dim(fit$embedding), c(n, 2))
      expect_finite(fit$embedding)
    }
  }
  expect_equal(quick_fit(blobs(31))$settings$perplexity, 10)
  expect_finite(quick_fit(counts(12))$embedding)
  expect_finite(quick_fit(blobs(p = 1))$embedding)
  expect_error(vptsne(blobs(4)), "at least 10 cells")
  expect_error(vptsne(blobs(1)), "has 1 cell ")
  expect_error(vptsne(blobs(31), perplexity = 30), "`perplexity` is 30.*at most 10")
})

test_that("new cells land inside the clusters of a tiny reference", {
  for (make in list(blobs, counts)) {
    fit <- vptsne(make(51), seed = 1)
    new <- predict(fit, make(102, seed = 2))
    centres <- rowsum(fit$embedding, groups(51)) / 17
    radius <- function(map) median(sqrt(rowSums((map - centres[groups(nrow(map)), ])^2)))
    expect_lt(radius(new), 1.3 * radius(fit$embedding))
    expect_gt(accuracy(fit$embedding, groups(51), new, groups(102)), 0.95)
  }
})

test_that("copies share coordinates, and equal rows are refused", {
  x <- blobs(100)[c(rep(1, 200), 2:100), ]
  for (affinities in c("graph", "batch")) {
    fit <- quick_fit(x, training = quick_training(affinities = affinities))
    expect_finite(fit$embedding)
    expect_equal(nrow(unique(fit$embedding[1:200, ])), 1)
  }
  expect_error(quick_fit(x[1:200, ]), "nothing to learn")
  expect_error(quick_fit(counts()[rep(1, 50), ]), "nothing to learn")
  expect_error(quick_fit(matrix(0, 50, 3)), "nothing to learn")
})

test_that("a seed fixes the result and leaves R's generator alone", {
  x <- blobs()
  withr::local_seed(5)
  before <- .Random.seed
  fit <- quick_fit(x, seed = -3)
  simulate(fit, 2, seed = 1)
  score_cells(fit, x)
  expect_identical(.Random.seed, before)
  expect_identical(quick_fit(x, seed = -3), fit)
  expect_false(identical(quick_fit(x, seed = 3)$embedding, fit$embedding))

  unseeded <- function(seed) withr::with_seed(seed, quick_fit(x, seed = NULL))
  expect_identical(unseeded(1), unseeded(1))
  expect_false(identical(unseeded(1)$embedding, unseeded(2)$embedding))
})

test_that("the thread count changes nothing", {
  for (x in list(counts(1000), blobs(9000))) {
    fits <- lapply(c(1, 2, 24), function(threads) quick_fit(x, threads = threads))
    expect_identical(fits[[2]], fits[[1]])
    expect_identical(fits[[3]], fits[[1]])
    new <- x[1:1000, ]
    expect_identical(score_cells(fits[[1]], new, threads = 8), score_cells(fits[[1]], new))
  }
})

test_that("a fit says what it took and chose", {
  report <- paste(capture_messages(quick_fit(counts(), verbose = TRUE)), collapse = " ")
  expect_match(report, "300 cells with 150 features.*log-normalised counts")
  expect_silent(fit <- quick_fit(counts()))
  expect_output(print(fit), "300 cells, 150 features.*20 principal components")
  expect_output(print(summary(fit)), "30 held-out cells")
  expect_equal(summary(fit)$stages$steps, c(60, 80))
  expect_output(print(summary(quick_fit(blobs(), vae = NULL))), "VAE: +none")
  expect_output(print(vae_spec()), "latent +automatic")
})
