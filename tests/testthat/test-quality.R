by_brute_force <- function(x, map, labels, k) {
  n <- nrow(x)
  ranks <- lapply(list(x, map), function(space) {
    apply(as.matrix(dist(space)) + diag(Inf, n), 2, rank, ties.method = "first")
  })
  faithful <- function(a, b) 1 - 2 * sum(pmax(a[b <= k] - k, 0)) / (n * k * (2 * n - 3 * k - 1))
  voters <- matrix(labels[apply(ranks[[2]], 2, order)[seq_len(k), ]], k)
  winner <- function(votes) unique(votes)[which.max(tabulate(match(votes, unique(votes))))]
  high <- as.vector(dist(x))
  low <- as.vector(dist(map))
  c(
    knn_accuracy = mean(apply(voters, 2, winner) == labels),
    neighbourhood_hit = mean(t(voters) == labels),
    trustworthiness = faithful(ranks[[1]], ranks[[2]]),
    continuity = faithful(ranks[[2]], ranks[[1]]),
    recall = mean(ranks[[1]][ranks[[2]] <= k] <= k),
    stress = sum(residuals(lm(high ~ 0 + low))^2) / sum(high^2),
    shepard = cor(high, low, method = "spearman")
  )
}

x <- blobs(203)
labels <- letters[groups(203)]
map <- x[, 1:2] + withr::with_seed(2, rnorm(406, sd = 2))

test_that("every measure matches brute force, in any units", {
  for (k in c(1, 7, 101)) {
    expected <- by_brute_force(x, map, labels, k)
    expect_equal(embedding_quality(x, map, labels, k = k), expected, tolerance = 1e-5)
    moved <- as.data.frame(1e30 * (map[203:1, ] + 1e6))
    expect_equal(embedding_quality(1e-8 * x, moved, labels, k = k), expected, tolerance = 1e-4)
  }
  expect_equal(unname(embedding_quality(x, x)), c(NA, NA, 1, 1, 1, 0, 1), tolerance = 1e-5)
})

test_that("a collapsed map gets no credit for its ties", {
  collapsed <- cbind(c(1, rep(0, 202)))
  expected <- by_brute_force(x, collapsed, labels, 10)
  expect_equal(embedding_quality(x, collapsed, labels), expected, tolerance = 1e-5)
})

test_that("probes estimate the whole, whatever the threads", {
  some <- embedding_quality(x, map, labels, n_probes = 150)
  expect_equal(some, embedding_quality(x, map, labels), tolerance = 0.05)
  expect_identical(embedding_quality(x, map, labels, n_probes = 150, threads = 1), some)
})

test_that("missing labels are left out, and counts and models are understood", {
  expect_equal(unname(embedding_quality(x, x, replace(labels, 1:99, NA))[1:2]), c(1, 1))
  fit <- quick_fit(counts())
  new <- counts(seed = 2)
  expect_identical(
    embedding_quality(new, fit),
    embedding_quality(new, predict(fit, new), preprocess = preprocess_spec("counts", n_pcs = 20))
  )
})

test_that("bad input is named", {
  expect_error(embedding_quality(x, map[-1, ]), "`embedding` must be a 203 by 2")
  expect_error(embedding_quality(x, replace(map, 5, NA)), "`embedding` has NA in row 5")
  expect_error(embedding_quality(x, data.frame(map, labels)), 'not numeric: "labels"')
  expect_error(embedding_quality(replace(x, 1, NaN), map), "NaN in cell 1")
  expect_error(embedding_quality(x, map, labels[-1]), "`labels` must be")
  expect_error(embedding_quality(x, map, k = 102), "`k`.*to 101")
})
