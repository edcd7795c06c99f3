fits <- lapply(sample_makers, labelled_fit)
fit <- fits$counts
types <- groups(300, 5)
new <- sample_counts(types, seed = 2, lab = 1)

test_that("another lab's known types are labelled and placed, and raise no alarm", {
  for (kind in names(fits)) {
    x <- sample_makers[[kind]](groups(300, 4), seed = 2, lab = 1)
    mapped <- expect_silent(map_sample(fits[[kind]], x))
    expect_identical(mapped$cells$label, letters[groups(300, 4)], label = kind)
    expect_false(any(mapped$cells$novel), label = kind)
    reference <- fits[[kind]]$embedding
    expect_gt(accuracy(reference, groups(600, 4), mapped$embedding, groups(300, 4)), 0.99)
    mixed <- function(map) mixing(rbind(reference[1:300, ], map), rep(1:2, each = 300))
    uncorrected <- suppressWarnings(predict(fits[[kind]], x))
    expect_gt(mixed(mapped$embedding), 0.35, label = kind)
    # The lab hardly moves logged values on the map, so they mix as well without correction.
    if (kind != "logged") expect_gt(mixed(mapped$embedding), mixed(uncorrected), label = kind)
  }
})

test_that("an unseen type is found, named by its markers, and given an island", {
  for (kind in names(fits)) {
    mapped <- map_sample(fits[[kind]], sample_makers[[kind]](types, seed = 2, lab = 1))
    expect_identical(mapped$cells$population, ifelse(types == 5, 1L, NA), label = kind)
    expect_identical(mapped$cells$novel, types == 5)
    expect_false(anyNA(mapped$cells$label))
    expect_identical(mapped$populations$cells, 60L)
    gained <- strsplit(mapped$populations$gained, ", ")[[1]]
    expect_true(all(gained %in% c(markers_of(5), "CD9", "CD10")) && length(gained) >= 2)

    others <- rbind(fits[[kind]]$embedding, mapped$embedding[types != 5, ])
    gap <- sqrt(min(squared_distances(mapped$embedding[types == 5, ], others)))
    expect_gt(gap, 0.02 * max(apply(others, 2, function(x) diff(range(x)))), label = kind)
    expect_gt(min(apply(mapped$embedding[types == 5, ], 2, sd)), 0)
  }
})

test_that("an unseen type is found whether it is rare or most of the sample", {
  for (types in list(c(groups(1000, 4), rep(5, 10)), c(groups(120, 4), rep(5, 180)))) {
    expect_identical(map_sample(fit, sample_counts(types, 2, lab = 1))$cells$novel, types == 5)
  }
})

test_that("a novel half of a sample is not taken for a drift, even with few types and markers", {
  known <- seq(51, 150, by = 2)
  cells <- map_sample(quick_fit(iris[known, 1:4]), iris[-known, 1:4])$cells
  expect_gt(mean(cells$novel == (iris$Species[-known] == "setosa")), 0.9)
})

test_that("two unseen types are two populations, from the larger", {
  types <- c(groups(200, 4), rep(5:6, c(30, 50)))
  mapped <- map_sample(fit, sample_counts(types, 2, lab = 1))
  expect_identical(mapped$cells$population, c(rep(NA, 200), rep(2:1, c(30, 50))))
  expect_equal(accuracy(mapped$embedding, types), 1)
})

test_that("clusters account for every cell, and say which are novel", {
  for (kind in c("counts", "panel")) {
    x <- sample_makers[[kind]](rep(types, 2), seed = 2, lab = 1)
    mapped <- map_sample(fits[[kind]], x, sample = rep(c("one", "two"), each = 300))
    clusters <- mapped$clusters
    expect_identical(clusters$size, tabulate(mapped$cells$cluster))
    expect_identical(clusters$novelty > 1, !is.na(clusters$population))
    expect_identical(mapped$cells$novelty > 1, mapped$cells$novel)
    of_cell <- clusters[mapped$cells$cluster, ]
    expect_identical(of_cell$population, mapped$cells$population)
    expect_identical(of_cell$sample, as.character(mapped$cells$sample))
    expect_identical(of_cell$label[!mapped$cells$novel], mapped$cells$label[!mapped$cells$novel])
  }
})

test_that("a near miss is printed", {
  mapped <- map_sample(fit, new)
  expect_no_match(capture.output(print(mapped)), "Nearly")
  known <- which(is.na(mapped$clusters$population))[1]
  mapped$clusters$novelty[known] <- 0.999
  expect_output(print(mapped), paste0("Nearly novel: cluster ", known, ", 60 cells.*novelty 0.99"))
})

test_that("a large replicate has no novel population", {
  for (kind in c("counts", "panel")) {
    mapped <- map_sample(fits[[kind]], sample_makers[[kind]](groups(9000, 4), seed = 2, lab = 1))
    expect_identical(nrow(mapped$populations), 0L)
  }
})

test_that("a sample from another tissue is novel as a whole, with a warning", {
  other <- sample_counts(groups(300, 4), seed = 2)
  other[] <- other[, withr::with_seed(1, sample(400))]
  mapped <- with_one_warning(map_sample(fit, other), "As a whole, `newdata` is unlike")
  expect_gt(mean(mapped$cells$novel), 0.98)
  both <- rep(c("near", "far"), each = 300)
  with_one_warning(map_sample(fit, rbind(new, other), sample = both), "sample \"far\" is unlike")
})

test_that("the effect that is reported is the one that was put in", {
  mapped <- map_sample(fit, sample_counts(groups(400, 4), 2, lab = 1, depth = 0.5))
  truth <- stats::setNames(log2(lab_factors(1)), colnames(new))[rownames(mapped$effects)]
  expect_gt(cor(mapped$effects[, 1], truth), 0.9)
  expect_true(all(truth[strsplit(mapped$samples$raised, ", ")[[1]]] > 1))
  expect_equal(mapped$samples$depth, 0.65, tolerance = 0.2)
  expect_identical(mapped$samples$shared, 400L)
  same <- map_sample(fit, sample_counts(groups(400, 4), 2))
  expect_lt(same$samples$effect, mapped$samples$effect / 5)
})

test_that("a sorted sample stays its own type, in a mapping and as a batch", {
  for (kind in c("counts", "panel")) {
    sorted <- sample_makers[[kind]](rep(3, 100), seed = 2, lab = 1)
    expect_identical(unique(map_sample(fits[[kind]], sorted)$cells$label), "c")
    placed <- predict(fits[[kind]], sorted, batch = "sorted")
    expect_equal(accuracy(fits[[kind]]$embedding, groups(600, 4), placed, 3), 1)
  }
})

test_that("a type that only one batch has stays apart", {
  types <- c(groups(300, 3), 1 + groups(240, 3))
  x <- rbind(sample_counts(types[1:300]), sample_counts(types[-(1:300)], 2, lab = 1))
  batch <- rep(1:2, c(300, 240))
  map <- quick_fit(x, batch = batch)$embedding
  expect_equal(accuracy(map, types), 1)
  expect_gt(mixing(map[types %in% 2:3, ], batch[types %in% 2:3]), 0.3)
})

test_that("each sample has its own effect, and they share their populations", {
  other <- sample_counts(types, seed = 3, lab = 2)
  mapped <- map_sample(fit, rbind(new, other), sample = rep(c("one", "two"), each = 300))
  expect_identical(mapped$samples$sample, c("one", "two"))
  expect_identical(mapped$populations$cells, 120L)
  expect_identical(mapped$cells$novelty[301:600], map_sample(fit, other)$cells$novelty)
  expect_warning(
    small <- map_sample(fit, new, sample = rep(1:2, c(297, 3))), "under 10 cells.*\"2\""
  )
  expect_identical(small$samples$effect[2], 0)
  expect_error(map_sample(fit, new, sample = 1:2), "`sample` must be a value for each of the 300")
})

test_that("threads, the cells' order and the matrix's form change nothing", {
  for (kind in c("counts", "panel")) {
    x <- sample_makers[[kind]](types, seed = 2, lab = 1)
    mapped <- map_sample(fits[[kind]], x, threads = 1)
    sparse <- Matrix::Matrix(x, sparse = TRUE)
    expect_identical(map_sample(fits[[kind]], sparse, threads = 3), mapped)
    order <- withr::with_seed(1, sample(300))
    shuffled <- map_sample(fits[[kind]], x[order, rev(colnames(x))])
    expect_identical(shuffled$cells, mapped$cells[order, ])
    expect_identical(shuffled$embedding, mapped$embedding[order, ])
    expect_identical(shuffled$populations, mapped$populations)
  }
})

test_that("genes that the sample lacks are left out, not taken for lost", {
  mapped <- expect_silent(map_sample(fit, new[, -seq(1, 400, by = 3)]))
  expect_identical(mapped$cells$novel, types == 5)
  depth <- function(x) map_sample(fit, x)$samples$depth
  same <- sample_counts(groups(300, 4), seed = 2)
  expect_equal(depth(same[, -seq(1, 400, by = 3)]), depth(same), tolerance = 0.05)
  expect_warning(map_sample(fit, new[, 1:100]), "only 100 of the model's 400")
  expect_error(map_sample(fit, new[, 1:20]), "newdata")
})

test_that("labels do not move the map, keep their type, and may be several or none", {
  plain <- labelled_fit(labels = NULL)
  expect_identical(plain$embedding, fit$embedding)
  mapped <- map_sample(plain, new)
  expect_true(all(is.na(mapped$cells$label)))
  expect_identical(mapped$cells$novel, types == 5)

  fine <- factor(letters[groups(600, 4)], letters[4:1])
  labels <- data.frame(fine = replace(fine, 1:100, NA), coarse = groups(600, 4) > 2)
  cells <- map_sample(labelled_fit(labels = labels), new)$cells[types != 5, ]
  expect_identical(cells$label, fine[types[types != 5]])
  expect_identical(cells$label_fine, cells$label)
  expect_identical(cells$label_coarse, types[types != 5] > 2)

  expect_error(labelled_fit(labels = 1:3), "`labels` must be a value for each of the 600")
  expect_error(labelled_fit(labels = rep(NA, 600)), "all missing")
  expect_error(labelled_fit(labels = 1:600), "600 different values")
})

test_that("cells like an unlabelled cluster land on it, and get no other's label", {
  for (make in sample_makers) {
    known <- groups(600, 4)
    labels <- data.frame(a = replace(known, known == 2, NA), b = replace(known, known == 3, NA))
    fit <- labelled_fit(make, labels = replace(labels, cbind(1:90, 1), NA))
    types <- groups(200, 4)
    mapped <- map_sample(fit, make(types, 2, lab = 1))
    expect_equal(mapped$cells$label_a, replace(types, types == 2, NA))
    expect_equal(mapped$cells$label_b, replace(types, types == 3, NA))
    nearest <- function(place) which.min(colSums((t(fit$embedding) - place)^2))
    expect_gt(mean(known[apply(mapped$embedding, 1, nearest)] == types), 0.97)
  }
})

test_that("a type with five reference cells wins its own", {
  known <- c(groups(600, 4), rep(5, 5))
  for (make in sample_makers) {
    cells <- map_sample(quick_fit(make(known), labels = known), make(types, 2, lab = 1))$cells
    expect_equal(cells$label, types)
  }
})

test_that("a model holds no mean of under five cells, unless they are a whole label", {
  x <- rbind(sample_panel(groups(600, 4)), 30 * diag(12)[1:6, ])
  labels <- c(letters[groups(600, 4)], "a", "a", "pair", "pair", NA, NA)
  odd <- expect_no_warning(quick_fit(x, labels = labels, batch = groups(606, 3)))
  states <- odd$parameters$states
  expect_identical(odd$labels[[1]][states$type_labels[states$types + 1]][states$sizes < 5], "pair")
  n_training <- 606 - odd$settings$vae$calibration_cells
  expect_gte(min(odd$parameters$generator$density$prior$weights) * n_training, 4.99)
  expect_null(odd$parameters$alignment$landmarks)
})

test_that("odd samples give finite answers", {
  copies <- new[rep(1:3, 20), ]
  for (x in list(new[0, ], new[1, ], new[1:4, ], new[1:12, ], copies, rbind(new, 0), 0 * new)) {
    mapped <- suppressWarnings(map_sample(fit, x))
    expect_identical(nrow(mapped$cells), nrow(rbind(x)))
    expect_finite(cbind(mapped$embedding, mapped$cells$novelty, mapped$cells$confidence))
    expect_output(print(mapped), "<vptsne_mapping>")
  }
})

test_that("every kind of model maps", {
  x <- sample_panel(types, seed = 2, lab = 1)
  variants <- list(
    list(vae = NULL), list(refine = TRUE), list(n_components = 1), list(n_components = 3),
    list(labels = rep("one", 600)), list(preprocess = preprocess_spec(n_pcs = 6))
  )
  for (variant in variants) {
    mapped <- map_sample(do.call(labelled_fit, c(list(sample_panel), variant)), x)
    expect_finite(mapped$embedding)
    expect_identical(mapped$cells$novel, types == 5, label = deparse1(variant[1], nlines = 1))
  }
})

test_that("a mapping prints its users' text as text", {
  labels <- c("{a}", "%s", "c\nd", "d")[groups(600, 4)]
  mapped <- map_sample(labelled_fit(labels = labels), new, sample = "{x}")
  text <- paste(capture.output(print(mapped)), collapse = " ")
  for (part in c("{a} (60)", "%s (60)", "c\\nd (60)", "\"{x}\"", "Novel 1: 60 cells")) {
    expect_match(text, part, fixed = TRUE)
  }
})

test_that("Seurat objects and experiments get what map_sample() gives", {
  known <- sample_counts(groups(600, 3))
  interfaces <- list(
    list(as = as_seurat, run = quick_seurat, project = project_seurat, map = function(...) {
      MapVPTSNE(..., verbose = FALSE)
    }, report = function(x) x[["vptsne"]]@misc$mapping),
    list(as = as_sce, run = quick_sce, project = projectVPTSNE, map = mapVPTSNE,
         report = function(x) S4Vectors::metadata(x)$vptsne_mapping$VPTSNE)
  )
  for (with in interfaces) {
    reference <- with$run(with$as(known, lobe = groups(600, 3) > 1), labels = c("type", "lobe"))
    model <- vptsne_model(reference)
    expected <- map_sample(model, new, sample = groups(300, 2))
    query <- with$as(new, donor = groups(300, 2))
    warnings <- capture_warnings(query <- with$project(query, reference))
    expect_match(warnings, "apVPTSNE.*map_sample", all = FALSE)
    for (from in list(reference, model)) {
      mapped <- with$map(query, from, sample = "donor")
      expect_identical(unname(map_of(mapped)), unname(expected$embedding))
      for (column in c(mapping_columns, "label_lobe")) {
        found <- unlist(mapped[[paste0("vptsne_", column)]], use.names = FALSE)
        expect_identical(found, expected$cells[[column]])
      }
      expect_identical(with$report(mapped)$populations, expected$populations)
    }
    expect_null(with$report(suppressWarnings(with$project(mapped, reference))))
    expect_silent(with$project(with$as(sample_counts(groups(90, 3), 2)), reference))
  }
})

test_that("cells beyond those that a sample is learned from get the same answers", {
  types <- groups(12000, 5)
  mapped <- map_sample(fit, sample_counts(types, seed = 2, lab = 1))
  expect_identical(mapped$cells$novel, types == 5)
  expect_identical(mapped$cells$label[types != 5], letters[types[types != 5]])
})

test_that("a sample that is deeper than the reference is labelled as well as at its depth", {
  # Two types differ in faint genes, which deep cells of both have more often than the reference's.
  make <- function(types, seed, depth) {
    means <- depth * t((1 + outer(1:400 <= 150, types == 2)) * rep(c(0.1, 2), c(300, 100)))
    withr::with_seed(seed, array(rpois(length(means), means), dim(means)))
  }
  types <- groups(600, 2)
  fit <- quick_fit(make(types, 1, 1), labels = types)
  expect_gt(mean(map_sample(fit, make(types, 2, 5))$cells$label == types), 0.95)
})
