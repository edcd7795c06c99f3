test_that("a model is plain data with no copy of its input", {
  x <- blobs(20000, p = 40)
  arguments <- list(x, vae = quick_vae(), training = quick_training(5, max_cells = 2000), seed = 1)
  fit <- do.call(vptsne, arguments)
  expect_lt(length(serialize(fit, NULL)), length(serialize(x, NULL)) / 4)
  expect_true(all(rapply(fit, is.atomic)))
})

test_that("a model is the same however its input was stored, so it can hold none of it", {
  x <- counts()
  dense <- quick_fit(x)
  sparse <- Matrix::Matrix(x, sparse = TRUE)
  for (stored in list(as.data.frame(x), sparse, methods::as(sparse, "TsparseMatrix"))) {
    fit <- quick_fit(stored)
    expect_null(fit$origin)
    expect_identical(fit, dense)
  }
})

test_that("no field is taken for another whose name it begins", {
  x <- Matrix::Matrix(counts(), sparse = TRUE)
  withr::local_options(warnPartialMatchDollar = TRUE)
  expect_no_warning({
    fit <- quick_fit(x, labels = groups(300), batch = groups(300, 2))
    predict(fit, x, batch = 1)
    score_cells(fit, x, batch = 1)
    map_sample(fit, x)
  })
})

test_that("a saved model gives identical results in new processes", {
  x <- counts()
  fit <- quick_fit(x)
  path <- withr::local_tempfile()
  saveRDS(fit, path)
  reload <- function(path, x) {
    library(vptsne)
    fit <- readRDS(path)
    saveRDS(fit, path)
    list(predict(fit, x), score_cells(fit, x))
  }
  for (round in 1:2) {
    expect_identical(callr::r(reload, list(path, x)), list(fit$embedding, score_cells(fit, x)))
  }
})

test_that("damaged and newer models are refused", {
  x <- blobs()
  fit <- quick_fit(x)
  edits <- expression(
    broken$parameters <- NULL,
    broken$parameters$map$parameters <- broken$parameters$map$parameters[-1],
    broken$parameters$map$parameters[3] <- NaN,
    broken$parameters$generator$vae$parameters[3] <- 0.5,
    broken$parameters$map$hidden <- 1e12,
    broken$parameters$preprocessor <- quote(a + b),
    broken$features <- rev(broken$features),
    broken$embedding <- broken$embedding[-1, ],
    broken$settings$vae <- NULL,
    broken$format_version <- NULL,
    broken <- structure(broken[1:3], class = "vptsne")
  )
  for (edit in edits) {
    broken <- fit
    eval(edit)
    expect_error(predict(broken, x), "is damaged")
    expect_error(score_cells(broken, x), "is damaged")
    expect_error(print(broken), "is damaged")
  }
  fit$format_version <- 99L
  expect_error(predict(fit, x), "format 99.*Update the package")
  expect_error(score_cells(x, x), "must be a model")
})

test_that("an engine fault becomes an R error, with its text intact", {
  expect_error(run_engine("%s%n{x}", list(), 1), "no task called %s%n{x}", fixed = TRUE)
  model <- cell_model_of(quick_fit(blobs()))
  model$generator$vae$parameters <- 1
  arguments <- list(model = model, count = 1, seed = 1)
  expect_error(run_engine("simulate", arguments, 2), "The engine failed")
})

test_that("a missing, unknown or mistyped key between R and the engine is an error", {
  model <- cell_model_of(quick_fit(blobs()))
  refused <- function(edit, pattern) {
    arguments <- list(model = model, count = 1, seed = 1)
    eval(substitute(edit))
    expect_error(run_engine("simulate", arguments, 1), pattern)
  }
  refused(arguments$seed <- NULL, "missing field `seed`")
  refused(arguments$sede <- 1, "unknown field `sede`")
  refused(arguments$count <- 1.5, "count: invalid type")
  # This one may be NULL, but not absent.
  refused(arguments$model$generator$depth <- NULL, "generator: missing field `depth`")
  refused(arguments$model$preprocessor$transform$cofactor <- 5, "unknown field `cofactor`")
})

test_that("models saved in every format still give their results", {
  for (version in seq_len(format_version)) {
    for (case in readRDS(test_path("fixtures", sprintf("format-%d.rds", version)))) {
      ask <- function(verb, ...) verb(case$model, case$newdata, ..., batch = case$batch)
      expect_equal(ask(predict), case$embedding, tolerance = 1e-4)
      expect_equal(ask(predict, type = "reconstruction"), case$reconstruction, tolerance = 1e-4)
      expect_equal(ask(score_cells), case$scores, tolerance = 1e-4)
      expect_output(print(summary(case$model)), paste(nrow(case$model$embedding), "cells"))
      if (version > 1) {
        # The method may improve, so only the fields' names and types and most labels are held.
        mapped <- map_sample(case$model, case$sample)
        fields <- function(x) rapply(unclass(x), function(field) class(field)[1])
        expect_identical(fields(mapped)[names(fields(case$mapping))], fields(case$mapping))
        expect_gt(mean(mapply(identical, mapped$cells$label, case$mapping$cells$label)), 0.9)
      }
    }
  }
})

test_that("a model in format 1 fits a new batch as it did, and cannot map", {
  model <- readRDS(test_path("fixtures", "format-1.rds"))$plain$model
  new <- blobs(60, seed = 2) + 2
  # From the release that saved it.
  placed <- predict(model, new, batch = "new")
  expect_equal(unname(colMeans(placed)), c(1.75193, 0.978111), tolerance = 1e-4)
  expect_error(map_sample(model, new), "format 1.*Refit")
})
