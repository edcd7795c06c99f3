test_that("the same values give the same result in every container", {
  x <- counts(120)
  sparse <- Matrix::Matrix(x, sparse = TRUE)
  with_stored_zero <- sparse
  with_stored_zero@x[1] <- 0
  x[sparse@i[1] + 1, 1] <- 0
  forms <- list(
    integer = array(as.integer(x), dim(x), dimnames(x)),
    data_frame = as.data.frame(x),
    tibble = tibble::as_tibble(x),
    dense = Matrix::Matrix(x, sparse = FALSE),
    column = with_stored_zero,
    triplet = methods::as(with_stored_zero, "TsparseMatrix"),
    row = methods::as(with_stored_zero, "RsparseMatrix")
  )
  fit <- quick_fit(x)
  for (name in names(forms)) {
    expect_identical(quick_fit(forms[[name]])$parameters, fit$parameters, label = name)
    expect_identical(unname(predict(fit, forms[[name]])), unname(fit$embedding), label = name)
  }
})

test_that("a value that is not finite is located, in every entry point", {
  x <- blobs()
  fit <- quick_fit(x)
  for (value in c(NA, NaN, Inf, -Inf)) {
    x[7, 3] <- value
    where <- paste0(value, " in cell 7 (\"cell7\"), feature 3 (\"CD3_a\")")
    for (form in list(x, as.data.frame(x), Matrix::Matrix(x, sparse = TRUE))) {
      expect_error(vptsne(form), where, fixed = TRUE)
      expect_error(predict(fit, form), where, fixed = TRUE)
      expect_error(score_cells(fit, form), where, fixed = TRUE)
    }
  }
  expect_error(vptsne(matrix(c(1:99, NA), 50)), "NA in cell 50, feature 2")
})

test_that("labels, ids and numbers read as text are named", {
  frame <- as.data.frame(blobs())
  expect_error(vptsne(cbind(frame, type = "B", ok = TRUE)), "not numeric: \"type\", \"ok\"")
  expect_error(vptsne(cbind(frame, CD9 = "1,5")), "\"CD9\".*decimal comma")
  expect_error(vptsne(read.csv(text = "a;b\n1.5;2")), "wrong separator")
  expect_error(vptsne(cbind(frame, X = 1:300)), "row numbers or ids: \"X\"")
  expect_error(vptsne(cbind(frame, cell_id = 300:1 * 7)), "row numbers or ids: \"cell_id\"")
  expect_error(vptsne(as.matrix(iris)), "not a 150 by 5 character matrix")
  expect_error(vptsne(list(1, 2)), "must be a numeric matrix")
})

test_that("a damaged sparse matrix is refused", {
  x <- Matrix::Matrix(counts(), sparse = TRUE)
  x@i[5] <- 100000L
  expect_error(vptsne(x), "damaged matrix")
})

test_that("no cells, one cell and a plain vector work", {
  x <- blobs()
  fit <- quick_fit(x)
  for (none in list(x[0, ], as.data.frame(x)[0, ], Matrix::Matrix(x, sparse = TRUE)[0, ])) {
    expect_equal(dim(predict(fit, none)), c(0, 2))
    expect_equal(dim(predict(fit, none, type = "reconstruction")), c(0, 8))
    expect_equal(dim(score_cells(fit, none)), c(0, 3))
  }
  expect_identical(predict(fit, x[5, , drop = FALSE]), fit$embedding[5, , drop = FALSE])
  expect_identical(predict(fit, rev(x[5, ]))[1, ], fit$embedding[5, ])
  expect_identical(predict(fit), fit$embedding)
})

test_that("a cell's results do not depend on its company", {
  for (x in list(blobs(500), counts(500))) {
    fit <- quick_fit(x)
    scores <- score_cells(fit, x)
    for (rows in list(17, 193:200, withr::with_seed(1, sample(500)))) {
      expect_identical(predict(fit, x[rows, , drop = FALSE]), fit$embedding[rows, , drop = FALSE])
      expect_identical(score_cells(fit, x[rows, , drop = FALSE]), scores[rows, ])
    }
  }
})

test_that("cell names and order are kept", {
  x <- blobs()
  rownames(x)[1:4] <- c("same", "same", "c\u00e9lula \u7ec6\u80de", NA)
  fit <- quick_fit(x)
  expect_identical(rownames(fit$embedding), rownames(x))
  expect_identical(rownames(predict(fit, x, type = "latent")), rownames(x))
  expect_identical(rownames(score_cells(fit, x))[1:3], c("same", "same.1", rownames(x)[3]))
})

test_that("text that the model does not use is ignored, and a bad cell is shown", {
  x <- blobs()
  fit <- quick_fit(x)
  frame <- data.frame(id = rownames(x), x, type = factor(groups(300)), day = Sys.Date(), ok = TRUE)
  for (new in list(frame, tibble::as_tibble(frame))) {
    expect_identical(unname(predict(fit, new)), unname(fit$embedding))
  }
  placed <- with_one_warning(predict(quick_fit(unname(x)), frame), "by position")
  expect_identical(placed, fit$embedding)
  frame$CD2_a[250] <- "#DIV/0!"
  shown <- 'Column "CD2_a" has "#DIV/0!" in row 250'
  expect_error(map_sample(fit, frame), shown, fixed = TRUE)
  expect_error(vptsne(frame[2:9]), shown, fixed = TRUE)
})

test_that("an instrument's columns are named, with the way to leave them out", {
  x <- sample_panel(groups(300, 4))
  others <- withr::with_seed(1, list(
    Time = sort(runif(300, 0, 3e5)), `Event #` = 1:300, `FSC-A` = rnorm(300, 5e4, 1e4),
    Event_length = rnorm(300, 30, 5), unknown = runif(300, 0, 1000)
  ))
  markers <- preprocess_spec(features = colnames(x))
  for (name in names(others)) {
    frame <- data.frame(others[name], x, check.names = FALSE)
    told <- paste0('"', name, '" in `x` would dominate.*features')
    expect_warning(quick_fit(frame), told)
    expect_warning(tsne_layout(as.matrix(frame), iterations = 0), told)
    expect_silent(fit <- quick_fit(frame, preprocess = markers))
    expect_identical(fit$embedding, quick_fit(x)$embedding)
  }
  expect_warning(fit <- quick_fit(cbind(Time = others$Time, 5 * sinh(1.2 * x))), '"Time"')
  expect_equal(fit$settings$preprocess$transform, "asinh")
  expect_silent(quick_fit(cbind(x, others$unknown), preprocess = preprocess_spec(scale = TRUE)))
})

test_that("names decide the order of what is given per cell, and names that disagree are refused", {
  x <- blobs(30)
  fit <- quick_fit(x)
  labels <- stats::setNames(letters[groups(30)], rownames(x))
  askers <- list(
    function(rows, rename) transfer_labels(fit, x, rename(labels[rows]), x),
    function(rows, rename) colour_scale(rename(labels[rows]), x, NULL, NULL)$colours,
    function(rows, rename) embedding_quality(x, cbind(rename(x[rows, 1])), labels),
    function(rows, rename) tsne_layout(x, 1, init = cbind(rename(x[rows, 1])), iterations = 0)[, ]
  )
  one_off <- function(values) stats::setNames(values, c("other", names(values)[-1]))
  for (ask in askers) {
    expect_identical(unname(ask(30:1, identity)), unname(ask(1:30, unname)))
    expect_error(ask(30:1, one_off), 'it has "other", and\\s+lacks\\s+"cell30"')
  }
})
