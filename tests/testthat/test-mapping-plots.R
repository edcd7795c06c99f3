fit <- labelled_fit()
mapped <- five_types(fit)

test_that("the evidence is the groups' own means and shares", {
  for (kind in c("counts", "panel")) {
    make <- sample_makers[[kind]]
    found <- five_types(make = make)
    nearest <- match(found$populations$label, letters)
    values <- function(x) if (kind == "counts") 1e4 * x / rowSums(x) else x
    new <- values(make(groups(300, 5), seed = 2, lab = 1))
    cells <- list(
      novel = new[groups(300, 5) == 5, ], sample = new[groups(300, 5) == nearest, ],
      reference = values(make(groups(600, 4)))[groups(600, 4) == nearest, ]
    )
    for (group in names(cells)) {
      own <- found$evidence[found$evidence$group == group, ]
      x <- unname(cells[[group]][, own$feature])
      expect_equal(own$mean, colMeans(x), tolerance = if (group == "reference") 0.02 else 1e-4)
      counted <- kind == "counts" && group != "reference"
      expect_equal(own$share, if (counted) colMeans(x > 0) else NA * own$mean, tolerance = 1e-4)
    }
  }
  # A relative of type 3, which has kept half of its markers.
  x <- sample_counts(groups(300, 5), seed = 2)
  kept <- markers_of(3)[1:6]
  x[groups(300, 5) == 5, kept] <- sample_counts(rep(3, 60), seed = 3)[, kept]
  shown <- unique(map_sample(labelled_fit(), x)$evidence$feature)
  expect_true(all(shown[1:6] %in% markers_of(5)))
  expect_true(all(shown[7:9] %in% markers_of(3)[7:12]))
})

test_that("the composition counts both sides' cells", {
  labels <- factor(c("z", "y", NA, "x")[groups(600, 4)], c("z", "y", "x"))
  for (given in list(labels, addNA(labels))) {
    found <- map_sample(labelled_fit(labels = given), sample_counts(rep(c(1, 3:5), 1:4 * 20), 2))
    expect_equal(found$composition, data.frame(
      kind = c("z", "y", "x", "unlabelled", "novel 1"), population = c(NA, NA, NA, NA, 1),
      reference = c(150, 150, 150, 150, 0), cells = c(20, 0, 60, 40, 80)
    ))
    expect_identical(found$reference_labels, labels)
    expect_identical(sum(drawn_text(plot(found)) == "unlabelled"), 2L)
    expect_output(print(found), "unlabelled (40)", fixed = TRUE)
  }
  pooled <- five_types(fit, sample = groups(300, 2))
  expect_true("2 samples, pooled" %in% drawn_text(plot(pooled, type = "composition")))
  unlabelled <- five_types(labelled_fit(labels = NULL))$composition
  expect_identical(unlabelled$kind, c("known", "novel 1"))
  expect_equal(c(unlabelled$reference, unlabelled$cells), c(600, 0, 240, 60))
})

test_that("a novel population is outlined, and named by its top genes", {
  scene <- mapping_scene(mapped, NULL, 1:2, NULL, NULL, TRUE)
  outline <- scene$outlines[[1]]
  edges <- outline[c(2:nrow(outline), 1), ] - outline
  inside <- apply(mapped$embedding, 1, function(cell) {
    all(edges[, 1] * (cell[2] - outline[, 2]) < edges[, 2] * (cell[1] - outline[, 1]))
  })
  expect_identical(unname(inside), mapped$cells$novel)
  genes <- strsplit(mapped$populations$gained, ", ")[[1]][1:3]
  expect_true(toString(genes) %in% drawn_text(plot(mapped)))
  expect_true(toString(genes) %in% drawn_text(print(ggplot2::autoplot(mapped))))
  rows <- paste0(mapped$populations$label, c(", sample", ", reference"))
  expect_true(all(c(genes, rows) %in% drawn_text(plot(mapped, type = "genes"))))
})

test_that("labels have the same colours in the reference and in all its samples", {
  fit <- labelled_fit(labels = paste(groups(600, 4), rep(1:5, each = 120)))
  colours <- function(scene) stats::setNames(scene$scale$swatches, scene$scale$labels)
  own <- colours(model_scene(fit, NULL, NULL, 1:2, NULL, NULL, NULL, FALSE))
  found <- colours(mapping_scene(five_types(fit), NULL, 1:2, NULL, NULL, FALSE))
  expect_length(own, 20)
  expect_identical(head(found, -1), own[names(head(found, -1))])
  found <- colours(mapping_scene(five_types(fit), "label", 1:2, NULL, NULL, FALSE))
  expect_identical(found, own[names(found)])
})

test_that("every view of any mapping is drawn, with users' text as text", {
  labels <- c("{a}", "%s", "c\\d", "novel 1")[groups(600, 4)]
  cases <- list(
    text = five_types(labelled_fit(labels = labels)),
    unlabelled = five_types(labelled_fit(labels = NULL)),
    panel = five_types(make = sample_panel), line = five_types(labelled_fit(n_components = 1)),
    known = map_sample(fit, sample_counts(groups(90, 3), 2)),
    empty = map_sample(fit, sample_counts(1)[0, ])
  )
  for (case in cases) {
    for (type in c("map", "density", "genes", "composition")) {
      expect_true("Title" %in% drawn_text(plot(case, type = type, main = "Title")))
    }
    for (column in names(case$cells)) expect_silent(drawn_text(plot(case, colour = column)))
    expect_true("VPTSNE_1" %in% drawn_text(print(ggplot2::autoplot(case))))
  }
  for (type in c("map", "composition")) {
    expect_true(all(c(labels, "novel 1.1") %in% drawn_text(plot(cases$text, type = type))))
  }
  expect_true("novel 1.1" %in% drawn_text(plot(cases$text, type = "genes")))
})

test_that("bad arguments to a mapping's plot are named", {
  withr::local_pdf(NULL)
  expect_error(plot(mapped, colour = "novelt"), "each of the 300 cells")
  expect_error(plot(mapped, type = "gene"), "`type`")
  expect_error(plot(mapped, type = "genes", populations = 2), "`populations`")
  expect_error(plot(mapped, annotate = NA), "`annotate`")
  expect_warning(plot(mapped, populations = 1), "`populations`")
  mapped$cells <- NULL
  expect_error(plot(mapped), "whole result")
})

test_that("one donor's pancreas shows the type that the other's lacks", {
  known <- pancreas$donor_1$type != "delta"
  fit <- quick_fit(pancreas$donor_1$counts[known, ], labels = pancreas$donor_1$type[known])
  found <- map_sample(fit, pancreas$donor_2$counts)
  delta <- pancreas$donor_2$type == "delta"
  expect_gt(mean(found$cells$population[delta] %in% 1), 0.9)
  expect_lt(mean(found$cells$novel[!delta]), 0.05)
  expect_match(found$populations$gained[1], "^SST, ")
  expect_gt(mean((found$cells$label == pancreas$donor_2$type)[!delta]), 0.85)
})

test_that("markers that are all bright are coloured on a scale from zero", {
  colours <- function(means) evidence_scale(means, genes = FALSE)$colours
  expect_identical(colours(c(4, 4.8)), colours(c(0, 4, 4.8))[-1])
})
