test_that("a model is plain data with no copy of its input", {
  x <- blobs(20000, p = 40)
  arguments <- list(x, vae = quick_vae(), training = quick_training(5, max_cells = 2000), seed = 1)
  fit <- do.call(vptsne, arguments)
  expect_lt(length(serialize(fit, NULL)), length(serialize(x, NULL)) / 4)
  expect_true(all(rapply(fit, is.atomic)))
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
  model <- quick_fit(blobs())$parameters
  model$generator$vae$parameters <- 1
  arguments <- list(model = model, count = 1, seed = 1)
  expect_error(run_engine("simulate", arguments, 2), "The engine failed")
})
