with_prototypes <- function(x, ..., count = 20000, input = NULL) {
  quick_fit(x, ..., network = network_spec(input = input, prototypes = count))
}

count_prototypes <- function(fit) NROW(fit$parameters$prototypes$places)

test_that("a plain t-SNE map of over 5,000 cells has prototypes, and no other", {
  x <- blobs(5005)
  fit <- quick_fit(x)
  expect_equal(fit$settings$network$prototypes, 1001)
  expect_gt(count_prototypes(fit), 700)
  expect_output(print(fit), "up to 1,001 prototypes")
  others <- list(
    list(x[1:5000, ]), list(x, loss = "umap"), list(x, n_components = 4), list(x, refine = TRUE),
    list(x, network = network_spec(dof = 0.5)), list(x, network = network_spec(prototypes = 0)),
    list(x, training = quick_training(affinities = "batch"))
  )
  for (other in others) expect_equal(count_prototypes(do.call(quick_fit, other)), 0)
  for (method in c("vptsne", "nn-tsne", "nn-umap", "nn-largevis", "recursive")) {
    preset <- paper_preset(method, nrow(x))
    expect_equal(resolve_prototypes(c(preset, refine = FALSE, n_components = 2), nrow(x)), 0)
  }
  expect_warning(with_prototypes(blobs(), refine = TRUE), "prototypes.*no effect with `refine")
  # A large fit's network also serves for fewer cells.
  expect_lte(count_prototypes(quick_fit(x[1:200, ], network = fit$settings$network)), 40)
})

test_that("a small map has a narrower network, unless it reads many unreduced features", {
  units <- function(n_pcs) {
    fit <- quick_fit(blobs(p = 120), preprocess = preprocess_spec(n_pcs = n_pcs), vae = NULL)
    sum(fit$settings$network$hidden)
  }
  expect_lt(units(100), units(0))
})

test_that("prototypes keep more neighbours than their network, and leave the scores alone", {
  x <- blobs(1500)
  fit <- with_prototypes(x)
  alone <- with_prototypes(x, count = 0)
  expect_gt(kept_neighbours(x, fit$embedding), 2 * kept_neighbours(x, alone$embedding))
  new <- blobs(seed = 2)
  expect_equal(accuracy(fit$embedding, groups(1500), predict(fit, new), groups(300)), 1)
  expect_identical(score_cells(fit, new), score_cells(alone, new))
})

test_that("cells spread out between prototypes, and do not pile up on them", {
  fit <- with_prototypes(blobs(3000))
  places <- fit$parameters$prototypes$places
  spacing <- median(apply(squared_distances(places, places), 1, sort)[2, ])
  offset <- median(apply(squared_distances(fit$embedding, places), 1, min))
  expect_gt(sqrt(offset / spacing), 0.25)
})

test_that("a population of a dozen cells keeps a place of its own", {
  x <- blobs(6000)
  x[1:12, 1:3] <- x[3, 1:3] + 10 + blobs(12, 3, seed = 2) / 10
  x[1:12, 4:8] <- x[3 * 1:12, 4:8]
  for (seed in 1:3) {
    map <- quick_fit(x, training = training_spec(), seed = seed)$embedding
    nearest <- apply(squared_distances(map[1:12, ], map), 1, order)[2:6, ]
    expect_gt(mean(nearest <= 12), 0.9)
  }
})

test_that("no isolated cell can be read from a model's search regions", {
  x <- blobs(1500)
  x[1:8, ] <- x[1:8, ] + 60 * diag(8)
  for (seed in 1:3) {
    fit <- with_prototypes(x, vae = NULL, seed = seed)
    isolated <- run_query(new_query(fit, x[1:8, ], "x", 1), "features", NULL)
    distances <- squared_distances(isolated, fit$parameters$prototypes$regions$middles)
    expect_gt(min(distances / rowSums(isolated^2)), 0.3)
  }
})

test_that("a cell's place depends on it alone, whatever the threads", {
  variants <- list(
    list(blobs(2000)), list(blobs(), n_components = 3), list(counts(), n_components = 1),
    list(blobs(), vae = NULL, training = quick_training(metric = "cosine", max_cells = 200)),
    list(blobs(), input = "latent", training = quick_training(init = blobs()[, 1:2])),
    list(blobs(100)[c(rep(1, 200), 2:100), ], training = quick_training(init = "isomap")),
    list(blobs(50)), list(blobs(), batch = groups(300, 2))
  )
  for (variant in variants) {
    x <- variant[[1]]
    fit <- do.call(with_prototypes, c(variant, threads = 2))
    expect_gt(count_prototypes(fit), 0)
    expect_identical(do.call(with_prototypes, c(variant, threads = 1)), fit)
    expect_identical(predict(fit, x, batch = variant$batch), fit$embedding)
    place <- function(rows) predict(fit, x[rows, , drop = FALSE], batch = variant$batch[rows])
    expect_identical(unname(place(7)), unname(fit$embedding[7, , drop = FALSE]))
    expect_equal(nrow(place(integer())), 0)
    expect_finite(fit$embedding)
  }
})

test_that("cells beyond the first slab of a projection are placed like the rest", {
  fit <- with_prototypes(blobs(p = 2), vae = NULL)
  rows <- rep_len(1:300, 2^17 + 300)
  expect_identical(predict(fit, blobs(p = 2)[rows, ]), fit$embedding[rows, ])
})

test_that("copies of a few cells, and absurd new ones, get finite places", {
  for (kinds in c(2, 3, 30)) {
    fit <- with_prototypes(blobs(kinds)[groups(600, kinds), ], vae = NULL)
    expect_equal(nrow(unique(round(fit$embedding, 3))), kinds)
    expect_finite(suppressWarnings(predict(fit, 1e50 * blobs(5))))
  }
})

test_that("an edit to the prototypes is noticed", {
  fit <- with_prototypes(blobs())
  bytes <- fit$parameters$prototypes$means$bytes
  for (at in c(1, 8, length(bytes))) {
    fit$parameters$prototypes$means$bytes <- replace(bytes, at, !bytes[at])
    expect_error(predict(fit, blobs()), "damaged")
  }
})
