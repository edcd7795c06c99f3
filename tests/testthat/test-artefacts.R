fit <- labelled_fit()
panel_fit <- labelled_fit(sample_panel)
types <- groups(300, 5)
new <- sample_counts(types, seed = 2, lab = 1)
events <- sample_panel(types, seed = 2, lab = 1)

# The cells of `clean` must get the same answers with and without the `odd` ones after them.
expect_set_aside <- function(fit, clean, odd, kind) {
  mapped <- suppressWarnings(map_sample(fit, rbind(clean, odd)))
  alone <- map_sample(fit, clean)
  own <- seq_len(nrow(clean))
  expect_identical(mapped$cells$artefact, rep(c(NA, kind), c(nrow(clean), nrow(odd))))
  expect_equal(mapped$cells[own, ], alone$cells, ignore_attr = TRUE)
  expect_identical(mapped[c("effects", "composition")], alone[c("effects", "composition")])
  expect_true(all(is.na(mapped$cells[-own, c("population", "cluster")])))
  expect_true(all(mapped$cells$novelty[-own] <= 1))
  expect_finite(mapped$embedding)
  expect_identical(mapped$samples$artefacts, nrow(odd))
  expect_output(print(mapped), paste0(kind, " (", nrow(odd), ")"), fixed = TRUE)
  mapped$cells[-own, ]
}

test_that("empty droplets and blank events have no label, and change nothing", {
  droplets <- withr::with_seed(1, t(rmultinom(900, 3, colSums(new))))
  expect_true(all(is.na(expect_set_aside(fit, new, rbind(droplets, 0), "empty")$label)))
  expect_true(all(is.na(expect_set_aside(panel_fit, events, 0 * events[1:20, ], "empty")$label)))
})

test_that("events off the scale have no label, and change nothing", {
  odd <- unname(events[1:21, ])
  odd[1:7, 3] <- 1e4
  odd[8:14, ] <- odd[8:14, ] + 9
  odd[15:21, 5] <- -1e3
  expect_true(all(is.na(expect_set_aside(panel_fit, events, odd, "off_scale")$label)))
})

test_that("a tail of overcompensated values is merely negative", {
  known <- groups(1200, 4)
  tailed <- sample_panel(known, seed = 2)
  tailed[known == 2, 1] <- -withr::with_seed(1, rexp(300, 1 / 4))
  cells <- suppressWarnings(map_sample(panel_fit, tailed))$cells
  expect_identical(cells$label, letters[known])
  expect_true(all(is.na(cells$artefact) & !cells$novel))
})

test_that("doublets are named, and keep the label of one of their cells", {
  sums <- sample_counts(rep(1, 30), 3, lab = 1) + sample_counts(rep(2, 30), 4, lab = 1)
  expect_true(all(expect_set_aside(fit, new, sums, "doublet")$label %in% c("a", "b")))
})

test_that("damaged cells are told by their mitochondrial genes, in any case of letters", {
  named <- function(x) `colnames<-`(x, replace(colnames(x), 391:400, paste0("mt-Nd", 1:10)))
  fit <- labelled_fit(function(...) named(sample_counts(...)))
  dying <- named(sample_counts(rep(3, 30), 3, lab = 1))
  dying[, 391:400] <- dying[, 391:400] + 200
  expect_set_aside(fit, named(new), dying, "damaged")
})

test_that("an unstained channel is one warning that names it, and no population", {
  known <- groups(600, 4)
  dark <- sample_panel(known, seed = 2)
  dark[, "CD3"] <- withr::with_seed(1, rnorm(600, sd = 0.2))
  six <- quick_fit(sample_panel(groups(900, 6)), labels = letters[groups(900, 6)])
  for (values in list(dark[, "CD3"], 0)) {
    x <- rbind(dark, sample_panel(4 + groups(300, 2), seed = 3))
    x[, "CD3"] <- rep_len(values, 900)
    cells <- with_one_warning(map_sample(six, x), "\"CD3\"")$cells
    expect_identical(cells$label[1:600], letters[known])
    expect_false(any(cells$novel))
  }
})

test_that("markers are not unstained for being dark in types that the reference lacks", {
  types <- groups(800, 4)
  x <- sample_panel(types)
  fit <- quick_fit(x[types <= 2, ], labels = types[types <= 2])
  expect_no_warning(map_sample(fit, x[types != 2, ]))
})

test_that("a channel that one batch of the reference left unstained does not spoil the others", {
  types <- groups(2100, 6)
  batch <- rep(c("first", "dark", "last"), c(780, 720, 600))
  x <- sample_panel(types)
  x[batch == "dark", ] <- sample_panel(groups(720, 6), seed = 2, lab = 1)
  x[batch == "dark", "CD3"] <- withr::with_seed(1, rnorm(720, sd = 0.2))
  fit <- with_one_warning(quick_fit(x, labels = types, batch = batch), '"CD3".*"dark"')
  mapped <- map_sample(fit, sample_panel(groups(900, 6), seed = 3))
  expect_equal(mapped$cells$label, groups(900, 6))
  expect_false(any(mapped$cells$novel))
  # The sample is from the first batch's instrument, so there is no effect to find.
  expect_lt(max(abs(mapped$effects)), 0.3)
})

test_that("plots and containers keep artefacts apart", {
  x <- rbind(new, `rownames<-`(0 * new[1:5, ], paste0("blank", 1:5)))
  mapped <- suppressWarnings(map_sample(fit, x))
  for (apart in c(TRUE, FALSE)) {
    expect_identical(which(cell_kinds(mapped, apart) == "artefact"), 301:305)
  }
  query <- suppressWarnings(mapVPTSNE(as_sce(x), fit))
  expect_identical(query$vptsne_artefact, mapped$cells$artefact)
})

test_that("a replicate with many markers has no novel population, and a new type in it is one", {
  # Each type is a cloud in 12 of 150 dimensions, which a few states cannot cover finely.
  axes <- withr::with_seed(1, matrix(rnorm(12 * 150, sd = 0.4), 12))
  centres <- withr::with_seed(2, matrix(rnorm(4 * 150, sd = 2), 4))
  draw <- function(types, seed) {
    centres[types, ] + withr::with_seed(seed, matrix(rnorm(12 * length(types)), ncol = 12)) %*% axes
  }
  fit <- quick_fit(draw(groups(600), 3), vae = NULL)
  cells <- expect_silent(map_sample(fit, draw(groups(2000, 4), 4)))$cells
  expect_equal(cells$novel, groups(2000, 4) == 4)
})
