types <- groups(600, 4)
new_types <- groups(200, 4)

test_that("bulk profiles label single cells, as counts, logged or from arrays", {
  x <- rare_genes(types, 1)
  new <- rare_genes(new_types, 2)
  sums <- function(parts) rowsum(x, groups(600, 4 * parts))
  array <- t(t(log2(1e6 * sums(3) / rowSums(sums(3)) + 30)) + log2(lab_factors(3, 1000)) / 2)
  for (bulk in list(sums(1), sums(3), log_normalise(sums(1), 1e6, 2), array)) {
    labels <- groups(nrow(bulk), 4)
    fit <- with_one_warning(quick_fit(bulk, labels = labels), "bulk profiles.*means little")
    expect_identical(predict(fit, bulk), fit$embedding)
    cells <- expect_silent(map_sample(fit, new))$cells
    expect_equal(cells$label, new_types)
    expect_gt(mean(cells$confidence), 0.9)
    expect_false(any(cells$novel))
  }
  fit <- suppressWarnings(quick_fit(sums(1), labels = 1:4))
  with_one_warning(predict(fit, new), "bulk profiles.*map_sample")
  expect_error(quick_fit(sums(1)), "at least 10 cells.*labels")
  expect_error(quick_fit(blobs(6), labels = groups(6)), "at least 10 cells")
})

test_that("counts of a few genes are normalised for depth, and a cytometer's are not", {
  few <- function(...) sample_counts(...)[, c(seq(1, 48, 3), 101:114)]
  fit <- quick_fit(few(types, depth = 8), labels = types)
  expect_equal(fit$settings$preprocess$transform, "counts")
  cells <- expect_silent(map_sample(fit, few(new_types, 2, depth = 32)))$cells
  expect_equal(cells$label, new_types)
  expect_false(any(cells$novel))
  antibodies <- `colnames<-`(few(types, depth = 8), paste0("CD", 1:30))
  expect_equal(quick_fit(antibodies, vae = NULL)$settings$preprocess$transform, "asinh")
})

test_that("a few features that hold most counts may be absent from the query", {
  tags <- withr::with_seed(1, matrix(rnbinom(6000, mu = 600, size = 0.5), 600))
  x <- cbind(sample_counts(types), `colnames<-`(tags, paste0("tag", 1:10)))
  mapped <- suppressWarnings(map_sample(quick_fit(x, labels = types), sample_counts(new_types, 2)))
  expect_equal(mapped$cells$label, new_types)
  expect_false(any(mapped$cells$novel))
})

test_that("each named result keeps its columns, and none is stale", {
  x <- counts(90)
  one <- quick_fit(x, labels = list(kind = groups(90), half = groups(90, 2)))
  other <- quick_fit(x, labels = letters[groups(90)])
  containers <- list(
    list(as_seurat(x, b_cluster = 7), function(query) query[[]], function(query, fit, name, verb) {
      list(MapVPTSNE, ProjectVPTSNE)[[verb]](query, fit, reduction.name = name, verbose = FALSE)
    }),
    list(as_sce(x, b_cluster = 7), SummarizedExperiment::colData, function(query, fit, name, verb) {
      list(mapVPTSNE, projectVPTSNE)[[verb]](query, fit, name = name)
    })
  )
  for (container in containers) {
    columns <- container[[2]]
    run <- container[[3]]
    query <- run(run(container[[1]], one, "a", 1), other, "c", 1)
    expect_equal(columns(query)$a_label_kind, groups(90))
    expect_equal(columns(query)$c_label, letters[groups(90)])
    expect_equal(columns(query)$vptsne_label, letters[groups(90)])
    expect_false("vptsne_label_kind" %in% names(columns(query)))
    query <- run(run(query, other, "a", 2), other, "b", 2)
    expect_setequal(grep("^a_", names(columns(query)), value = TRUE), paste0("a_", score_columns))
    expect_equal(columns(query)$b_cluster, rep(7, 90))
  }
})

test_that("a type that only one batch has is known in a sample from another, and no other is", {
  x <- rbind(sample_counts(types), sample_counts(rep(5, 60), 3, lab = 2))
  fit <- quick_fit(x, labels = c(types, rep(5, 60)), batch = rep(1:2, c(600, 60)))
  truth <- groups(360, 6)
  cells <- map_sample(fit, sample_counts(truth, 2))$cells
  expect_equal(cells$label[truth < 6], truth[truth < 6])
  expect_equal(cells$novel, truth == 6)
})
