x <- counts(700)
fit <- quick_fit(x, labels = groups(700))
files <- sapply(c("10x", "csr", "csc"), open_cells, x = x)

test_that("10x and AnnData files give what memory does, in either layout", {
  local_small_blocks()
  files$plain <- open_cells(x, "csr", level = 0, type = "H5T_IEEE_F32LE")
  for (name in names(files)) {
    stored <- DelayedArray::t(files[[name]])
    tasks <- tasks_of(own <- quick_fit(stored, labels = groups(700)))
    expect_gt(sum(names(tasks) == "read_hdf5"), 5)
    expect_identical(own[c("embedding", "parameters")], fit[c("embedding", "parameters")])
    suppressMessages({
      expect_identical(score_cells(fit, stored), score_cells(fit, x))
      expect_identical(map_sample(fit, stored, groups(700, 2)), map_sample(fit, x, groups(700, 2)))
      expect_identical(feature_axes(fit, stored[1:9, ]), feature_axes(fit, x[1:9, ]))
      expect_equal(dim(predict(fit, stored[0, ])), c(0, 2))
    })
  }
})

test_that("a file's numbers are read in any size and byte order", {
  for (type in c("STD_I16BE", "STD_U32BE", "STD_I64BE", "IEEE_F32BE", "IEEE_F64BE", "STD_U16LE")) {
    path <- write_cells(x[1:40, ], "csr", type = paste0("H5T_", type))
    expect_identical(suppressMessages(predict(fit, path)), fit$embedding[1:40, ], label = type)
  }
})

test_that("a file's names are found, and its symbols can meet another's IDs", {
  by_id <- quick_fit(DelayedArray::t(files$`10x`))
  expect_equal(by_id$features[2], "ENSG00000000002")
  expect_message(placed <- predict(by_id, x[, 150:1]), "the reference's column \"name\"")
  expect_identical(placed, fit$embedding)
  expect_identical(quick_fit(DelayedArray::t(files$csr))$features, colnames(x))
})

test_that("subsets and joins of files are read as slices, each value once for a pass", {
  local_small_blocks()
  cells <- withr::with_seed(1, sample(1400, 900, replace = TRUE))
  genes <- c(140:71, 1:60)
  expected <- quick_fit(rbind(x, x)[cells, genes])
  for (file in files) {
    dimnames(file) <- rev(dimnames(x))
    sce <- SingleCellExperiment::SingleCellExperiment(list(counts = file))
    sce <- SingleCellExperiment::cbind(sce, sce)[genes, cells]
    expect_identical(map_of(quick_sce(sce)), expected$embedding)
    reads <- Filter(function(task) task$task == "read_hdf5", tasks_of(predict(expected, sce)))
    spans <- vapply(reads, function(task) sum(task$selection$lengths), 0)
    # Two copies, and a glance at most of the cells.
    expect_lt(sum(spans), 4 * sum(x > 0))
    expect_lt(max(spans), sum(x > 0) / 4)
  }
  expect_length(list.files(tempdir(), "^vptsne"), 0)
})

test_that("other operations on a file are left to DelayedArray", {
  logged <- log1p(DelayedArray::t(files$`10x`))
  expect_identical(quick_fit(logged)$embedding, quick_fit(log1p(x))$embedding)
  twice <- DelayedArray::t(files$`10x`[c(1, 1:150), ])
  expect_identical(quick_fit(twice)$embedding, quick_fit(x[, c(1, 1:150)])$embedding)
})

test_that("unsorted indices are read, and a damaged or missing file is an error", {
  backward <- function(arrays) {
    order <- order(rep(1:700, diff(arrays$indptr)), -arrays$indices)
    replace(arrays, 1:2, lapply(arrays[1:2], `[`, order))
  }
  open <- function(edit) DelayedArray::t(open_cells(x, "csr", edit = edit))
  expect_identical(predict(fit, open(backward)), fit$embedding)
  beyond <- function(arrays) replace(arrays, "indices", list(replace(arrays$indices, 40000, 150)))
  file <- open(beyond)
  expect_error(predict(fit, file), "index is out of range")
  path <- DelayedArray::path(file)
  writeBin(readBin(path, "raw", file.size(path) %/% 2), path)
  expect_error(suppressWarnings(predict(fit, file)), "could not be read")
  unlink(path)
  expect_error(suppressWarnings(predict(fit, file)), "could not be read")
})

test_that("BPCells' matrices are read in blocks, by cell or by gene, also for a reduction", {
  withr::local_options(vptsne.memory_limit = 2e8)
  local_small_blocks()
  loads <- numeric()
  see <- function(dim) loads <<- c(loads, prod(dim))
  for (transpose in c(FALSE, TRUE)) {
    sce <- as_sce(x)
    SummarizedExperiment::assay(sce) <- iterable(t(x), see, transpose)
    expect_identical(map_of(quick_sce(sce)), fit$embedding)
    expect_identical(map_of(mapVPTSNE(sce, fit)), map_sample(fit, x)$embedding)
  }
  skip_if_not_installed("scater")
  sce <- withr::with_seed(1, scater::runPCA(scater::logNormCounts(as_sce(x)), 5))
  expected <- quick_sce(sce, dimred = "PCA")
  lazily <- function(values) iterable(values, see)
  SummarizedExperiment::assays(sce) <- lapply(SummarizedExperiment::assays(sce), lazily)
  new <- counts(50, seed = 2)
  placed <- function(reference) map_of(projectVPTSNE(as_sce(new), reference))
  expect_equal(placed(quick_sce(sce, dimred = "PCA")), placed(expected), tolerance = 1e-3)
  expect_lt(max(loads), length(x))
})

test_that("blocks of a lazy matrix are sized by how full it is", {
  local_small_blocks()
  for (values in list(x + 1, x * (x > 2))) {
    loads <- list()
    quick_fit(iterable(values, function(dim) loads <<- c(loads, prod(dim)), TRUE), vae = NULL)
    expect_equal(max(unlist(loads)) * mean(values != 0), block_values(), tolerance = 0.25)
  }
})

test_that("split layers of BPCells stay on disk in Seurat 5", {
  skip_if_not_installed("SeuratObject", "5.0.0")
  local_small_blocks()
  seu <- as_seurat(x, sample = rep(c("b", "a"), 350))
  seu[["RNA"]] <- split(seu[["RNA"]], seu$sample)
  seu@assays$RNA@layers <- lapply(seu@assays$RNA@layers, iterable)
  expect_identical(map_of(quick_seurat(seu)), fit$embedding)
  expect_identical(map_of(project_seurat(seu, fit)), fit$embedding)
})

test_that("deep cells are sampled more thinly, and a sample that cannot fit is refused at once", {
  lazy <- function(genes) {
    size <- list(values = genes, bytes = 4 * genes)
    c(affordable_cells(50000, size), affordable_cells(50000, size) * size$bytes)
  }
  expect_equal(lazy(2000), c(50000, 4e8))
  expect_equal(lazy(8000), c(12500, 4e8))
  stored <- DelayedArray::t(files$csr)
  withr::local_options(vptsne.memory_limit = 1e5)
  tasks <- tasks_of(expect_error(quick_fit(stored), "The sample of cells would need"))
  expect_equal(sum(names(tasks) == "survey"), 1)
})

test_that("a query's cells are turned, prepared and indexed once", {
  local_small_blocks()
  refined <- quick_fit(x, refine = TRUE)
  sparse <- Matrix::Matrix(x, sparse = TRUE)
  reference <- quick_sce(as_sce(x))
  count <- function(task, code) sum(names(tasks_of(code)) == task)
  expect_equal(count("turn", quick_fit(sparse)), 1)
  expect_equal(count("turn", map_sample(fit, sparse, groups(700, 2))), 1)
  expect_equal(count("answer", projectVPTSNE(as_sce(x), reference, labels = "type")), 2)
  for (verb in list(predict, map_sample)) {
    expect_equal(count("projector", verb(refined, DelayedArray::t(files$csr))), 1)
  }
})

test_that("a matrix that R has wrapped is not copied", {
  skip_if_not(capabilities("profmem"))
  large <- blobs(50000, 20)
  model <- quick_fit(large[1:300, ])
  # This leaves a wrapper around the same values.
  wrapped <- large
  attr(wrapped, "note") <- "shared"
  path <- withr::local_tempfile()
  utils::Rprofmem(path, threshold = 8 * length(large))
  predict(model, wrapped)
  utils::Rprofmem(NULL)
  expect_length(grep("^[0-9]", readLines(path)), 0)
})

test_that("a long read shows progress, unless it is asked not to", {
  local_small_blocks()
  withr::local_options(cli.progress_show_after = 0, cli.progress_handlers_only = "logger")
  stored <- DelayedArray::t(files$csr)
  expect_output(predict(fit, stored), "cli-[-0-9]+ [0-9]+/[0-9]+ ")
  expect_silent(quick_fit(stored, verbose = FALSE))
})

test_that("what the engine held is freed when a call returns, also by an error", {
  local_small_blocks()
  sparse <- Matrix::Matrix(x, sparse = TRUE)
  tasks <- tasks_of({
    map_sample(quick_fit(DelayedArray::t(files$csc)), DelayedArray::t(files$csr))
    expect_error(predict(fit, -sparse), "negative")
  })
  parts <- do.call(c, lapply(unname(tasks), function(task) Filter(is.list, task$cells["values"])))
  sizes <- lapply(unlist(parts), function(handle) length(.Call(wrap__held_bytes, handle)))
  expect_gt(length(sizes), 20)
  expect_equal(max(unlist(sizes)), 0)
})
