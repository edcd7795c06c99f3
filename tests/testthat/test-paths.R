x <- counts(300)
fit <- quick_fit(x, labels = groups(300))
small <- quick_fit(fixture_counts(), vae = NULL)

test_that("a path gives what memory does, in every entry point", {
  paths <- c(sapply(c("10x", "csr", "csc"), write_cells, x = x), write_folder(x))
  for (path in paths) {
    own <- expect_silent(quick_fit(path, labels = groups(300)))
    parts <- c("embedding", "features", "parameters")
    expect_identical(own[parts], fit[parts])
    expect_identical(expect_silent(map_sample(fit, path)), map_sample(fit, x))
  }
  askers <- list(
    function(x) predict(fit, x), function(x) score_cells(fit, x), function(x) feature_axes(fit, x),
    function(x) transfer_labels(fit, x, groups(300), x), function(x) embedding_quality(x, fit),
    function(x) tsne_layout(x, iterations = 5, seed = 1)[, ]
  )
  for (ask in askers) expect_identical(ask(paths[3]), ask(x))
})

test_that("Matrix Market files may be plain, and have a prefix", {
  folder <- write_folder(x, prefix = "GSM1_", ending = "")
  expect_identical(predict(fit, folder), fit$embedding)
  expect_identical(predict(fit, file.path(folder, "GSM1_matrix.mtx")), fit$embedding)
})

test_that("each version of AnnData, MuData and LZF gives its names and its cells' columns", {
  for (name in dir(fixture_file(""))) {
    path <- fixture_file(name)
    suppressMessages({
      expect_identical(predict(small, path), small$embedding, label = name)
      own <- quick_fit(path, labels = "type", vae = NULL) |> suppressWarnings()
    })
    expect_identical(as.character(reference_labels(own)), rep(c("T", "B", NA), 4), label = name)
  }
  columns <- suppressMessages(as_cells(fixture_file("lzf.h5ad"), "x"))$annotations
  expect_identical(columns$day, replace(0:11 + 0, 3 * 1:4, NA))
  expect_identical(columns$treated, rep(c("FALSE", "TRUE", "FALSE"), 4))
  path <- fixture_file("anndata-0.6.h5ad")
  expect_error(map_sample(small, path, "donor"), 'no column "donor".*"type"')
})

test_that("raw counts are preferred, unless another kind is stated, and the choice is told", {
  path <- fixture_file("lzf.h5ad")
  counts <- fixture_counts()
  cases <- list(
    auto = list("layers/counts", counts), logged = list("raw/X", log1p(counts)[, 70:1]),
    scaled = list('"X"', sweep(counts, 2, colMeans(counts)))
  )
  for (values in names(cases)) {
    expect_message(own <- quick_fit(path, vae = NULL, values = values), cases[[values]][[1]])
    expected <- cases[[values]][[2]]
    expect_identical(own$features, colnames(expected))
    expect_equal(predict(own, expected, values = values), own$embedding, tolerance = 1e-4)
  }
  expect_message(predict(small, fixture_file("modalities.h5mu")), "mod/rna/X")
})

test_that("a missing, truncated or foreign file is an error that names it and the cause", {
  expect_unread <- function(path, cause, named = path) {
    said <- conditionMessage(expect_error(predict(fit, path), class = "rlang_error"))
    pattern <- paste0("\\Q", basename(named), "\\E.*", cause)
    expect_match(gsub("\\s+", " ", said), pattern, perl = TRUE)
  }
  halve <- function(path) writeBin(readBin(path, "raw", file.size(path) %/% 2), path)
  path <- withr::local_tempfile(pattern = "{x}%s", fileext = ".h5ad")
  expect_unread(path, "does not exist")
  writeLines(rep("a,b", 500), path)
  expect_unread(path, "not an HDF5 file")
  file.copy(fixture_file("lzf.h5ad"), path, overwrite = TRUE)
  halve(path)
  expect_unread(path, "truncated")
  expect_unread(withr::local_tempdir(), "holds 0 count matrices")
  for (ending in c(".gz", "")) {
    for (name in paste0(c("matrix.mtx", "features.tsv", "barcodes.tsv"), ending)) {
      folder <- write_folder(x, ending = ending)
      halve(file.path(folder, name))
      expect_unread(folder, "truncated|lines, not", name)
    }
  }
  backward <- function(arrays) replace(arrays, "indptr", list(rev(arrays$indptr)))
  expect_unread(write_cells(x, "csr", edit = backward), "index pointers are damaged")
  missing <- function(arrays) replace(arrays, "data", list(replace(as.integer(arrays$data), 1, NA)))
  expect_error(predict(fit, write_cells(x, "10x", edit = missing)), "NA in cell 1 ")
})

test_that("a file with any bytes changed is read or refused", {
  path <- withr::local_tempfile(fileext = ".h5ad")
  refused <- 0
  for (seed in 1:80) {
    withr::local_seed(seed)
    bytes <- readBin(fixture_file(sample(dir(fixture_file("")), 1)), "raw", 1e5)
    at <- sample(which(bytes != 0), 10)
    writeBin(replace(bytes, at, as.raw(sample(0:255, 10))), path)
    answer <- tryCatch(suppressWarnings(suppressMessages(predict(small, path))), error = identity)
    refused <- refused + inherits(answer, "error")
    if (is.matrix(answer)) expect_finite(answer) else expect_s3_class(answer, "rlang_error")
  }
  expect_gt(refused, 10)
})

test_that("features that are marked as no genes stay out of a model of genes", {
  tags <- `colnames<-`(100 * counts(300, 3), c("Hashtag1", "gene7", "guide"))
  types <- c("Multiplexing Capture", "Antibody Capture", "CRISPR Guide Capture")
  types <- c(types, rep("Gene Expression", 150))
  folder <- write_folder(cbind(tags, x), types)
  expect_message(own <- quick_fit(folder, labels = groups(300)), "3 features.*Multiplexing")
  expect_identical(own[c("features", "parameters")], fit[c("features", "parameters")])
  expect_identical(expect_silent(predict(fit, folder)), fit$embedding)

  sce <- as_sce(cbind(tags, x))
  SummarizedExperiment::rowData(sce)$Type <- types
  chosen <- function(rows) {
    own <- vptsne_model(suppressMessages(quick_sce(sce, subset_row = rows)))
    own$features[used_features(own)]
  }
  expect_identical(chosen(4:90), colnames(x)[1:87])
  expect_identical(chosen(1:3), colnames(tags))
  SummarizedExperiment::rowData(sce)$Type <- rep_len(c("protein_coding", "lncRNA"), 153)
  expect_length(vptsne_model(expect_silent(quick_sce(sce)))$features, 153)
})

test_that("a file's names outlast delayed arithmetic, and files in other orders are not joined", {
  forward <- open_cells(x, "csr")
  backward <- open_cells(x[, 150:1], "csr", type = "H5T_STD_U8LE")
  place <- function(stored) predict(fit, DelayedArray::t(stored))
  for (stored in list(backward, (forward + forward)[150:1, ] / 2, forward[150:1, ] * 1)) {
    expect_identical(expect_silent(place(stored)), fit$embedding)
  }
  backward <- open_cells(x[, 150:1], "csr")
  # Newer versions of HDF5Array find the names themselves, and keep the first file's.
  joined <- suppressWarnings(DelayedArray::cbind(forward, backward))
  expect_error(place(joined), "different orders")
  expect_error(place(joined * 1), "different orders")
  twice <- rbind(fit$embedding, fit$embedding)
  expect_identical(place(DelayedArray::cbind(forward, backward[150:1, ])), twice)
})
