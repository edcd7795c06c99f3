x <- sample_counts(groups(400, 4))
new <- sample_counts(groups(120, 4), seed = 2)
panel <- 1.2 * sample_panel(groups(400, 4))
new_panel <- 1.2 * sample_panel(groups(120, 4), seed = 2)

test_that("the kind of values is recognised, and the fit says which", {
  expect_kind <- function(values, transform, said) {
    fit <- quick_fit(values, vae = NULL, training = quick_training(1))
    expect_equal(fit$settings$preprocess$transform, transform, label = said)
    expect_output(print(fit), paste0("Values: +\\Q", said, "\\E\n"), perl = TRUE)
  }
  expect_kind(x, "counts", "raw counts")
  expect_kind(fractional(x), "counts", "fractional counts")
  expect_kind(1e6 * x / rowSums(x), "counts", "counts per 1,000,000")
  expect_kind(x / rowSums(x), "counts", "counts per 1")
  per_length <- t(t(x) / withr::with_seed(1, runif(400, 0.5, 5)))
  expect_kind(1e6 * per_length / rowSums(per_length), "counts", "counts per 1,000,000")
  logged <- function(name, total) sprintf("log-normalised values (%s of 1 + counts%s)", name, total)
  expect_kind(log_normalise(x), "none", logged("log", " per 10,000"))
  expect_kind(round(log_normalise(x), 3), "none", logged("log", " per 10,000"))
  expect_kind(log_normalise(fractional(x), 900, 2), "none", logged("log2", " per 900"))
  expect_kind(log_normalise(x, 1e6, 10)[, 1:100], "none", logged("log10", ""))
  expect_kind(log_normalise(per_length, 1e6, 2)[, 1:100], "none", "log-normalised values")
  expect_kind(log1p(x), "none", "logged values (log of 1 + counts)")
  expect_kind(scale(log_normalise(x + 1)), "none", "scaled values")
  expect_kind(5 * sinh(panel), "asinh", "raw intensities")
  expect_kind(panel, "none", "transformed intensities or components")
  others <- list(
    blobs(p = 50), counts(p = 12), x > 0, pmin(counts() * 60, 255), 100 * panel, blobs(p = 90) + 50
  )
  for (other in others) expect_kind(other, "none", "other measurements")
})

test_that("fractional and rescaled counts are counts, on either side", {
  fit <- quick_fit(x)
  per_million <- 1e6 * new / rowSums(new)
  scores <- expect_silent(score_cells(fit, per_million))
  expect_equal(scores, score_cells(fit, new), tolerance = 1e-4)
  pairs <- list(list(x, fractional(new)), list(fractional(x), new), list(1e6 * x / rowSums(x), new))
  for (pair in pairs) {
    fit <- expect_silent(quick_fit(pair[[1]], labels = groups(400, 4)))
    expect_equal(expect_silent(map_sample(fit, pair[[2]]))$cells$label, groups(120, 4))
    expect_lt(mean(expect_silent(score_cells(fit, pair[[2]]))$outlier), 0.2)
    expect_silent(predict(fit, pair[[2]][1, ]))
  }
  fit <- quick_fit(fractional(x), vae = quick_vae(likelihood = "negative_binomial"))
  scores <- with_one_warning(score_cells(fit, per_million), "counts per 1,000,000.*converted")
  expect_equal(scores, score_cells(fit, new), tolerance = 1e-4)
})

test_that("values on another scale are converted where that is certain, with both scales named", {
  scater <- function(x) log_normalise(x, 900, 2)
  # How the reference was made, how the query was, and what is said.
  cases <- list(
    list(identity, log_normalise, "raw counts, but.*log of 1 . counts per 10,000"),
    list(identity, log1p, "raw counts, but.*logged"),
    list(fractional, scater, "fractional counts, but.*log2 of 1 . counts per 900"),
    list(log_normalise, identity, "per 10,000., but.*raw counts"),
    list(log_normalise, scater, "per 10,000., but.*per 900"),
    list(scater, function(x) log_normalise(x, base = 2), "per 900., but.*per 10,000"),
    list(log1p, identity, "logged.*but.*raw counts"),
    list(log1p, scater, "logged.*but.*per 900")
  )
  for (case in cases) {
    fit <- quick_fit(case[[1]](x))
    own <- if (identical(case[[1]], fractional)) new else case[[1]](new)
    expected <- expect_silent(score_cells(fit, own))
    other <- case[[2]](new)
    forms <- list(other, cbind(extra = -7, other[, 400:1]), Matrix::Matrix(other, sparse = TRUE))
    for (form in forms) {
      expect_equal(with_one_warning(score_cells(fit, form), case[[3]]), expected, tolerance = 1e-3)
    }
  }
  fit <- quick_fit(5 * sinh(panel), labels = groups(400, 4))
  placed <- with_one_warning(predict(fit, new_panel), "raw intensities, but.*transformed")
  expect_equal(placed, predict(fit, 5 * sinh(new_panel)), tolerance = 1e-4)
  mapped <- with_one_warning(map_sample(fit, new_panel), "converted")
  expect_equal(mapped$cells$label, groups(120, 4))
})

test_that("values on disk are converted too", {
  skip_if_not_installed("DelayedArray")
  fit <- quick_fit(x, labels = groups(400, 4))
  logged <- log_normalise(new)
  for (verb in list(predict, map_sample)) {
    found <- with_one_warning(verb(fit, DelayedArray::DelayedArray(logged)), "converted")
    expect_identical(found, suppressWarnings(verb(fit, logged)))
  }
})

test_that("other scales get a warning or an error that names them", {
  logged <- log_normalise(x + 1)
  expect_error(score_cells(quick_fit(x), scale(logged)), "raw counts.*looks scaled")
  unsure <- log_normalise(fractional(new))[, 1:380] * seq(0.7, 1.3, length.out = 120)
  expect_error(predict(quick_fit(x), unsure), "counts.*normalised")
  some_genes <- log_normalise(x)[, c(1:12, 49:110)]
  expect_error(predict(quick_fit(some_genes), new), "normalised.*looks like raw counts")
  expect_error(predict(quick_fit(scale(logged)), new), "scaled.*looks like raw counts")
  expect_error(vptsne(blobs(), preprocess = preprocess_spec("counts")), "cannot be counts")
  expect_warning(quick_fit(logged, preprocess = preprocess_spec("counts")), "is read as counts")

  warns <- function(reference, query, pattern) {
    with_one_warning(predict(quick_fit(reference), query), pattern)
  }
  warns(logged, scale(logged), "looks scaled")
  warns(20 * x, round(log_normalise(new)), "logged and rounded")
  warns(scale(logged), logged, "no negative values.*scaled values, but.*log-normalised")
  warns(log_normalise(x), log_normalise(log_normalise(new)), "far smaller")
  warns(panel, 5 * sinh(new_panel), "transformed intensities.*raw intensities")
  warns(panel, asinh(new_panel / 5), "far smaller.*reach 1 and the reference's reached 6")
  warns(panel, asinh(sinh(new_panel) / 30), "far smaller")
  warns(asinh(sinh(panel) / 10), new_panel, "far larger")
  warns(panel, scale(new_panel), "looks scaled|far smaller")
  warns(5 * sinh(panel), new_panel[1, ], "raw intensities, but.*transformed")
  warns(blobs(), 1000 * blobs(), "far larger")
  warns(1000 * blobs(), blobs()[1, ], "far smaller")
})

test_that("sorted, novel and single cells on the model's scale pass in silence", {
  for (make in c(sample_makers, function(...) 5 * sinh(1.2 * sample_panel(...)))) {
    fit <- quick_fit(make(groups(400, 4)))
    for (types in list(rep(1, 60), rep(5, 60), 2, 6)) {
      expect_silent(predict(fit, make(types, seed = 2)))
    }
  }
})

test_that("another depth is named, unless it is the type's own or is corrected", {
  types <- groups(600, 4)
  depth <- ifelse(types == 1, 0.3, 1)
  for (scale in list(identity, log_normalise)) {
    fit <- quick_fit(scale(sample_counts(types, depth = depth)))
    at_depth <- function(times) scale(sample_counts(types, seed = 2, depth = times * depth))
    with_one_warning(predict(fit, at_depth(0.5)), "0.[4-7] times the sequencing depth")
    with_one_warning(score_cells(fit, at_depth(2)), "(1.[6-9]|2) times the sequencing depth")
    expect_silent(predict(fit, at_depth(1)[types == 1, ]))
    expect_silent(predict(fit, at_depth(0.5), batch = "new"))
    expect_silent(map_sample(fit, at_depth(0.5)))
  }
})

test_that("a cofactor means asinh, and each channel can have its own", {
  cofactors <- stats::setNames(10 * 1:12, colnames(panel))
  raw <- t(t(sinh(panel)) * cofactors)
  expected <- predict(quick_fit(panel), panel, type = "latent")
  for (cofactor in list(unname(cofactors), c(other = 1, rev(cofactors)))) {
    fit <- quick_fit(raw, preprocess = preprocess_spec(cofactor = cofactor))
    expect_equal(predict(fit, raw[, 12:1], type = "latent"), expected, tolerance = 1e-3)
    denoised <- predict(fit, raw, type = "reconstruction")
    expect_lt(mean(abs(asinh(t(t(denoised) / cofactors)) - panel)), 0.3)
  }
  chosen <- function(x, ...) quick_fit(x, preprocess = preprocess_spec(...))$settings$preprocess
  expect_equal(chosen(raw, cofactor = c(7, 3), features = c(9, 2))$cofactor[c(2, 9)], c(3, 7))
  expect_equal(chosen(blobs(), cofactor = 5)$transform, "asinh")
  expect_equal(chosen(150 * sinh(panel))$cofactor, 150)
  expect_equal(chosen(150 * sinh(panel), "asinh")$cofactor, 5)
  expect_error(chosen(raw, cofactor = cofactors[-3]), 'none for "CD3"')
})

test_that("a model in format 1 has no profile, and still tells scales apart", {
  models <- lapply(readRDS(test_path("fixtures", "format-1.rds")), `[[`, "model")
  new <- counts(30, 70, seed = 2)
  expected <- predict(models$counts, new, batch = 2)
  placed <- with_one_warning(predict(models$counts, log_normalise(new), batch = 2), "converted")
  expect_equal(placed, expected, tolerance = 1e-4)
  expect_warning(predict(models$plain, 1000 * blobs(30)), "far larger")
})

test_that("a stated kind is believed, and an impossible one is refused", {
  transform <- function(x, ...) quick_fit(x, vae = NULL, ...)$settings$preprocess$transform
  expect_equal(transform(panel - min(panel), values = "counts"), "counts")
  expect_equal(transform(x, values = "intensities"), "asinh")
  expect_equal(transform(x, values = "transformed"), "none")
  expect_equal(transform(x, values = "counts", preprocess = preprocess_spec("none")), "none")
  expect_error(transform(blobs(), values = "counts"), "negative values, so it cannot be counts")
  expect_error(predict(quick_fit(x), 20 * new, values = "logged"), "cannot be logged")
  expect_error(transform(x, values = "raw"), "`values` must be one of")

  # The reference, a query that is doubted, and what it is.
  unsure <- log_normalise(fractional(new))[, 1:380] * seq(0.7, 1.3, length.out = 120)
  cases <- list(
    list(20 * x, round(log_normalise(new)), "counts"), list(x[, 1:380], unsure, "counts"),
    list(panel, asinh(new_panel / 5), "transformed"),
    list(5 * sinh(panel), new_panel, "intensities")
  )
  for (case in cases) {
    fit <- quick_fit(case[[1]])
    doubt <- tryCatch(map_sample(fit, case[[2]]), condition = conditionMessage)
    expect_match(doubt, "`values`")
    expect_silent(feature_axes(fit, case[[2]], batch = "new", values = case[[3]]))
  }
})

test_that("a stated kind is converted to the model's, or refused, in every entry point", {
  fit <- quick_fit(5 * sinh(panel), labels = groups(400, 4))
  one <- new_panel[1:12, ]
  container <- function(x) as_sce(x, assay = "exprs")
  askers <- list(
    predict, score_cells, function(...) map_sample(...)$embedding,
    function(fit, x, ...) map_of(projectVPTSNE(container(x), fit, ...)),
    function(fit, x, ...) transfer_labels(fit, 5 * sinh(panel), groups(400, 4), x, ...)
  )
  for (ask in askers) {
    expect_message(found <- ask(fit, one, values = "transformed"), "has transformed.*converted")
    expect_equal(found, ask(fit, 5 * sinh(one)), tolerance = 1e-4)
  }
  fit <- quick_fit(x[, 1:380])
  unsure <- log_normalise(fractional(new))[, 1:380] * seq(0.9, 1.1, length.out = 120)
  expect_message(map_sample(fit, unsure, values = "logged"), "base was taken to be 2.72")
  expect_error(predict(fit, unsure, values = "transformed"), "Pass raw counts")
  expect_error(predict(quick_fit(panel), new_panel, values = "intensities"), "Transform it")
})
