# [cells, features, components]. `from` takes transformed values back to the model's input.
differences <- function(fit, x, step, from = identity, ...) {
  slopes <- lapply(seq_len(ncol(x)), function(feature) {
    at <- function(shift) predict(fit, from(x + shift * (col(x) == feature)), ...)
    (at(step) - at(-step)) / (2 * step)
  })
  aperm(simplify2array(slopes), c(1, 3, 2))
}

expect_axes <- function(axes, expected) {
  expect_equal(as.vector(axes), as.vector(expected), tolerance = 0.01)
}

test_that("axes match finite differences through every kind of model", {
  x <- blobs()
  variants <- list(
    list(), list(vae = NULL, n_components = 3), list(network = NULL),
    list(preprocess = preprocess_spec(scale = TRUE, n_pcs = 4, clip = 1)),
    list(vae = quick_vae(flow = 1), network = network_spec(input = 1, batch_norm = TRUE)),
    list(network = network_spec(8, image = c(4, 2), filters = 3))
  )
  for (variant in variants) {
    fit <- do.call(quick_fit, c(list(x), variant))
    expect_axes(feature_axes(fit, x[1:9, ]), differences(fit, x[1:9, ], 2e-3))
  }

  batch <- groups(300, 2)
  fit <- quick_fit(x + (batch - 1) * x[, 8:1] / 2, batch = batch)
  expect_axes(feature_axes(fit, x[1:9, ], batch = 2), differences(fit, x[1:9, ], 5e-3, batch = 2))

  fit <- quick_fit(5 * sinh(x / 4), preprocess = preprocess_spec("asinh"))
  expected <- differences(fit, x[1:9, ] / 4, 1e-3, function(x) 5 * sinh(x))
  expect_axes(feature_axes(fit, 5 * sinh(x[1:9, ] / 4)), expected)

  shares <- plogis(x / 4)
  vae <- quick_vae(likelihood = "bernoulli")
  fit <- quick_fit(shares, vae = vae, network = network_spec(input = "reconstruction"))
  expect_axes(feature_axes(fit, shares[1:9, ]), differences(fit, shares[1:9, ], 1e-3))
})

test_that("axes match finite differences through prototypes, but where a cell jumps", {
  new <- blobs(30, seed = 2)
  for (metric in c("euclidean", "cosine")) {
    training <- quick_training(metric = metric)
    fit <- quick_fit(blobs(), network = network_spec(prototypes = 60), training = training)
    expected <- differences(fit, new, 0.01)
    error <- apply(abs(feature_axes(fit, new)[, , ] - expected), 1, sum)
    expect_lt(median(error / apply(abs(expected), 1, sum)), 0.02)
  }
})

test_that("for counts, axes are per unit of log-normalised expression", {
  # Halves make the model accept estimated counts, and the unused genes keep the library fixed.
  x <- counts() + 0.5
  fit <- quick_fit(x, preprocess = preprocess_spec("counts", features = 1:40))
  total <- rowSums(x[1:5, ])
  as_counts <- function(logged) {
    used <- expm1(logged) * total / 1e4
    rest <- x[1:5, 41:150]
    cbind(used, rest * (total - rowSums(used)) / rowSums(rest))
  }
  expected <- differences(fit, log1p(x[1:5, 1:40] / total * 1e4), 5e-3, as_counts)
  expect_axes(feature_axes(fit, x[1:5, ]), expected)
})

test_that("axes are named, can be chosen, and are refused where there are none", {
  x <- blobs()
  fit <- quick_fit(x)
  axes <- feature_axes(fit, x)
  expect_equal(dimnames(axes), c(dimnames(x), list(colnames(fit$embedding))))
  chosen <- feature_axes(fit, x[, 8:1], features = c("CD3_a", "CD1_a"))
  expect_identical(chosen[, , ], axes[, c(3, 1), ])
  expect_identical(feature_axes(fit, x[200, ])[1, , ], axes[200, , ])
  expect_equal(dim(feature_axes(fit, x[0, ])), c(0, 8, 2))
  expect_output(print(axes), "300 cells x 8 features x 2 dimensions")
  expect_error(feature_axes(fit, x, features = "{x}"), '"{x}"', fixed = TRUE)
  expect_error(feature_axes(quick_fit(x, refine = TRUE), x), "refine = FALSE")
})

test_that("the plot names the feature that drives a map, and points its way", {
  # Unrelated features, so that no other could stand in for the one that the layout follows.
  x <- withr::with_seed(1, matrix(rnorm(2400, sd = 3), 300, dimnames = dimnames(blobs())))
  colnames(x)[5] <- "%s^{x}"
  training <- quick_training(400, layout = cbind(-x[, 5], 0), input_noise = 0)
  axes <- feature_axes(quick_fit(x, loss = "layout", training = training), x)
  expect_true("%s^{x}" %in% drawn_text(arrows <- plot(axes, regions = 3, top = 1)))
  expect_equal(arrows$feature, rep("%s^{x}", 3))
  expect_equal(arrows$dx, rep(-sd(x[, 5]), 3), tolerance = 0.25)
  one <- feature_axes(quick_fit(x, n_components = 1), x[1, ])
  expect_true("CD2_a" %in% drawn_text(plot(one, features = 2, colour = "a")))
})

test_that("a batch that the model has not seen is fitted for the derivatives too", {
  fit <- quick_fit(blobs())
  new <- blobs(seed = 2) + 1
  axes <- feature_axes(fit, new, batch = "new")
  expect_finite(axes[, , 1])
  expect_identical(attr(axes, "embedding"), predict(fit, new, batch = "new"))
})
