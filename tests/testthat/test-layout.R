quick_layout <- function(x, ..., iterations = 120, early_iterations = 40, seed = 1) {
  tsne_layout(x, ..., iterations = iterations, early_iterations = early_iterations, seed = seed)
}

divergence <- function(layout) attr(layout, "kl_divergence")

test_that("every method, kernel and start separates clusters", {
  variants <- list(
    list(), list(method = "barnes_hut"), list(method = "fft"), list(kernel = "gaussian"),
    list(n_components = 1), list(n_components = 3, method = "barnes_hut"), list(init = "random"),
    list(coarse_iterations = 70),
    list(metric = "cosine", late_exaggeration = 4), list(learning_rate = 20, neighbours = Inf)
  )
  for (variant in variants) {
    layout <- do.call(quick_layout, c(list(blobs()), variant))
    expect_gt(accuracy(layout, groups(300)), 0.98, label = deparse1(variant))
  }
  expect_lt(accuracy(quick_layout(blobs(), init = "random", iterations = 0), groups(300)), 0.5)
  expect_gt(accuracy(quick_layout(counts()), groups(300)), 0.98)
})

test_that("the divergence is Rtsne's for the same layout, and ends as low", {
  skip_if_not_installed("Rtsne")
  x <- blobs(150)
  ours <- tsne_layout(x, perplexity = 10, neighbours = Inf, seed = 1)
  peer <- function(...) sum(Rtsne::Rtsne(x, perplexity = 10, theta = 0, pca = FALSE, ...)$costs)
  unmoved <- peer(Y_init = ours[, ], max_iter = 1, eta = 1e-9)
  expect_equal(divergence(ours), unmoved, tolerance = 1e-3)
  expect_lt(divergence(ours), 1.1 * withr::with_seed(1, peer()))
})

test_that("cells, distances and graphs give the same affinities", {
  x <- blobs(120)
  start <- x[, 1:2]
  at_start <- function(x) tsne_layout(x, perplexity = 10, init = start, iterations = 0)
  distances <- as.matrix(dist(x))
  with_self <- list(
    idx = t(apply(distances, 1, order))[, c(2:31, 1)],
    dist = t(apply(distances, 1, sort))[, c(2:31, 1)]
  )
  without <- lapply(rev(with_self), function(part) part[, c(16:30, 1:15)])
  for (input in list(dist(x), 1e30 * dist(x), with_self, list(without))) {
    expect_equal(divergence(at_start(input)), divergence(at_start(x)), tolerance = 1e-4)
    expect_equal(rownames(at_start(input)), rownames(x))
  }
  expect_equal(unname(at_start(x)[, ]), unname(start), tolerance = 1e-6)
  expect_identical(tsne_layout(x, init = start[120:1, ], iterations = 0)[, ], at_start(x)[, ])
})

test_that("a run can be watched, stopped, saved and continued without changing its result", {
  x <- blobs()
  seen <- c()
  watch <- function(layout) {
    seen <<- c(seen, attr(layout, "iterations"))
    length(seen) < 2
  }
  stopped <- quick_layout(x, watch = watch, watch_every = 25)
  expect_equal(seen, c(25, 50))
  reloaded <- unserialize(serialize(stopped, NULL))
  expect_identical(tsne_layout(x, resume = reloaded), quick_layout(x))
  expect_error(tsne_layout(blobs(seed = 2), resume = stopped), "another `x`")
  expect_error(tsne_layout(x, resume = stopped, iterations = 50), "Raise `iterations`")
  expect_error(tsne_layout(x, 3, resume = stopped), "`n_components` cannot change")
  expect_error(tsne_layout(x, resume = stopped[, ]), "`resume` must be")
})

test_that("a large layout starts coarse, unless its start or schedule is given", {
  x <- blobs(10001, p = 3)
  at_once <- function(...) {
    tsne_layout(x, perplexity = 3, ..., watch = function(layout) FALSE, watch_every = 1, seed = 1)
  }
  coarse <- function(layout) attr(layout, "settings")$coarse_iterations
  first <- at_once()
  expect_equal(coarse(first), 600)
  for (given in list(list(init = "pca"), list(iterations = 750), list(early_iterations = 9))) {
    expect_equal(coarse(do.call(at_once, given)), 0)
  }
  expect_identical(at_once(iterations = 750)[, ], at_once(coarse_iterations = 0)[, ])
  expect_false(identical(at_once(iterations = 750)[, ], first[, ]))

  resumed <- tsne_layout(x, resume = first, iterations = 20)
  unbroken <- tsne_layout(x, perplexity = 3, iterations = 20, coarse_iterations = 600, seed = 1)
  expect_identical(resumed, unbroken)
  # A layout from a version without coarse iterations has no word of them.
  attr(first, "state")$asked$coarse_iterations <- NULL
  expect_equal(coarse(at_once(resume = first)), 0)
})

test_that("making every cell exact undoes a low precision, on any number of threads", {
  x <- withr::with_seed(1, matrix(rnorm(8500 * 10), 8500))
  run <- function(...) tsne_layout(x, perplexity = 4, init = x[, 1:2], ..., seed = 1)
  exact <- run(precision = 1, iterations = 2)
  expect_false(identical(run(precision = 0.3, iterations = 2)[, ], exact[, ]))
  rough <- run(precision = 0.3, iterations = 0)
  mended <- tsne_layout(x, resume = rough, exact_cells = 1:8500, iterations = 2, threads = 1)
  expect_identical(mended[, ], exact[, ])
  by_grid <- function(threads) run(method = "fft", iterations = 5, threads = threads)
  expect_identical(by_grid(1), by_grid(8))
})

test_that("awkward data gives a finite layout or a clear error", {
  for (method in c("exact", "barnes_hut", "fft")) {
    for (x in list(blobs(10), blobs(100)[c(rep(1, 200), 2:100), ], 1e-8 * blobs(31, p = 1))) {
      expect_finite(quick_layout(x, method = method)[, ])
      expect_finite(quick_layout(x, method = method, coarse_iterations = 60)[, ])
    }
  }
  x <- blobs(31)
  expect_error(tsne_layout(x[rep(1, 20), ]), "nothing to learn")
  expect_error(tsne_layout(x[1:4, ]), "at least 10 cells")
  expect_error(tsne_layout(replace(x, 2, NA)), "NA in cell 2")
  expect_error(tsne_layout(replace(dist(x), 2, NA)), "distance of NA from cell 1")
  expect_error(tsne_layout(list(x, x)), "not a neighbour graph")
  expect_error(tsne_layout(dist(x), metric = "cosine"), "`metric` is for finding neighbours")
  expect_error(tsne_layout(x, perplexity = 30), "at most 10")
  expect_error(tsne_layout(x, max_iter = 30), "max_iter")
  expect_error(tsne_layout(x, 3, method = "fft"), "two dimensions")
  expect_error(tsne_layout(x, init = x), "31 by 2 matrix")
  expect_error(tsne_layout(x, exact_cells = "nobody"), "`exact_cells` must be")
  expect_error(tsne_layout(blobs(50001, p = 1), method = "exact"), "limit is 50,000 cells")
  expect_error(tsne_layout(0 * dist(x)), "nothing to learn")
  expect_warning(quick_layout(unname(as.matrix(dist(x)))), "as.dist")
  expect_warning(quick_layout(Matrix::Matrix(as.matrix(dist(x)) < 5, sparse = TRUE)), "links")
  index <- t(apply(as.matrix(dist(x)), 1, order))
  expect_warning(quick_layout(list(index, 1 / col(index))), "similarities")
  expect_error(tsne_layout(list(index - 1, index)), "count from 0")
})

test_that("copies of a cell share one place, also after resuming", {
  x <- blobs(100)[c(2:100, rep(1, 200)), ]
  for (input in list(x, dist(x))) {
    layout <- quick_layout(input, method = "barnes_hut")
    expect_equal(nrow(unique(layout[100:299, ])), 1)
    expect_equal(nrow(unique(layout[, ])), 100)
    early <- quick_layout(input, method = "barnes_hut", iterations = 50)
    expect_identical(tsne_layout(input, resume = early, iterations = 120), layout)
  }
})

test_that("a layout prints briefly, and containers take it as a matrix", {
  x <- counts()
  layout <- quick_layout(x)
  expect_output(print(layout), "300 cells, 120 iterations \\(exact\\), KL divergence")
  expect_named(as.data.frame(layout), c("TSNE_1", "TSNE_2"))
  sce <- as_sce(x)
  sce <- SingleCellExperiment::`reducedDim<-`(sce, "TSNE", value = layout)
  expect_equal(map_of(sce[, 1:5], "TSNE"), layout[1:5, ])
  seurat <- as_seurat(x)
  seurat[["tsne"]] <- SeuratObject::CreateDimReducObject(layout, key = "TSNE_", assay = "RNA")
  expect_equal(map_of(seurat, "tsne")[1:5, ], layout[1:5, ])
})
