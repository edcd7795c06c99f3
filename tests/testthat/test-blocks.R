skip_if_not_installed("HDF5Array")
skip_if_not_installed("BiocParallel")
skip_if_not_installed("batchtools")

on_disk <- function(x, ...) {
  HDF5Array::writeHDF5Array(x, tempfile(), with.dimnames = TRUE, ...)
}

# A DelayedArray that hands its values to `see` as they are read.
watched <- function(x, see) {
  methods::setClass("WatchedSeed", list(x = "matrix", see = "function"), where = globalenv())
  define <- function(generic, body) methods::setMethod(generic, "WatchedSeed", body, globalenv())
  define("dim", function(x) dim(x@x))
  define("dimnames", function(x) dimnames(x@x))
  define(DelayedArray::extract_array, function(x, index) {
    values <- DelayedArray::extract_array(x@x, index)
    x@see(values)
    values
  })
  DelayedArray::DelayedArray(methods::new("WatchedSeed", x = x, see = see))
}

x <- counts(700)
batch <- groups(700, 2)
fit <- quick_fit(x)

test_that("data on disk gives exactly what it gives in memory", {
  local_small_blocks()
  sampled <- function(x) quick_fit(x, training = quick_training(max_cells = 200), batch = batch)
  for (stored in list(on_disk(x), on_disk(x, as.sparse = TRUE), t(on_disk(t(x))))) {
    expect_identical(quick_fit(stored), fit)
    expect_identical(sampled(stored), sampled(x))
    expect_identical(predict(fit, stored), fit$embedding)
    expect_identical(score_cells(fit, stored, batch = batch), score_cells(fit, x, batch = batch))
    expect_identical(map_sample(fit, stored, batch), map_sample(fit, x, batch))
    expect_equal(dim(predict(fit, stored[0, ])), c(0, 2))
  }
})

test_that("a DelayedArray is never read whole, also inside a SingleCellExperiment", {
  local_small_blocks()
  largest <- 0
  sce <- as_sce(x)
  see <- function(values) largest <<- max(largest, length(values))
  SummarizedExperiment::assay(sce) <- watched(t(x), see)
  sce <- quick_sce(sce)
  expect_identical(map_of(sce), fit$embedding)
  expected <- projectVPTSNE(as_sce(x), sce, labels = "type")
  expect_identical(projectVPTSNE(sce, sce, labels = "type")@colData, expected@colData)
  expect_equal(largest, 70 * 150)
})

test_that("a query on disk goes through the loadings of a reference on disk", {
  skip_if_not_installed("scater")
  prepare <- function(sce) scater::runPCA(scater::logNormCounts(sce), 5)
  stored <- as_sce(x)
  SummarizedExperiment::assay(stored) <- on_disk(t(x))
  reference <- quick_sce(withr::with_seed(1, prepare(stored)), dimred = "PCA")
  expect_equal(map_of(projectVPTSNE(stored, reference)), map_of(reference), tolerance = 1e-3)
})

test_that("bad values on disk are found, with their cell", {
  local_small_blocks()
  broken <- on_disk(replace(x, cbind(650, 3), NA))
  expect_error(vptsne(broken), 'NA in cell 650 \\("cell1.650"\\), feature 3')
  expect_error(predict(fit, broken), "NA in cell 650")
  expect_error(predict(fit, on_disk(replace(x, 700, -1))), "looks scaled")
  expect_error(tsne_layout(broken), "NA in cell 650")
  expect_error(vptsne(DelayedArray::DelayedArray(matrix("a", 20, 2))), "must be a numeric matrix")
  expect_error(predict(fit, x, BPPARAM = 2), "`BPPARAM` must be")
})

by_gene <- open_cells(x, "csc")

back_ends <- list(
  forks = function() BiocParallel::MulticoreParam(2),
  sockets = function() BiocParallel::SnowParam(2),
  batchtools = function() {
    registry <- BiocParallel::batchtoolsRegistryargs(work.dir = tempdir())
    BiocParallel::BatchtoolsParam(2, "multicore", registryargs = registry)
  }
)

test_that("a worker's block with none of the sampled cells adds nothing", {
  block <- as_cells(counts(20), "x")
  parts <- lapply(list(integer(), 1:20), function(rows) {
    portable(keep_cells(replace(block, "rows", list(1:20)), rows, 1, environment()))$parts
  })
  joined <- packed_cells(do.call(c, parts), 20L, 150L)
  expect_equal(survey_cells(joined, 1:150, 150, 1)$detected, unname(colMeans(counts(20) > 0)))
})

for (name in names(back_ends)) {
  test_that(paste("results on", name, "equal the serial ones"), {
    if (name != "sockets") skip_on_os("windows")
    local_small_blocks()
    workers <- BiocParallel::bpstart(back_ends[[name]]())
    withr::defer(BiocParallel::bpstop(workers))
    on_workers <- function(verb, ...) suppressMessages(verb(..., BPPARAM = workers))
    expect_identical(on_workers(predict, fit, t(on_disk(t(x)))), fit$embedding)
    expect_identical(on_workers(score_cells, fit, x), score_cells(fit, x))
    expect_identical(on_workers(map_sample, fit, on_disk(x), batch), map_sample(fit, x, batch))
    expect_identical(on_workers(quick_fit, on_disk(x)), fit)
    shuffled <- DelayedArray::t(by_gene)[700:1, ]
    expect_identical(on_workers(quick_fit, shuffled)$embedding, quick_fit(x[700:1, ])$embedding)
    expect_error(on_workers(predict, fit, on_disk(replace(x, 650, NaN))), "NaN in cell 650")
    if (name == "forks") {
      for (project in list(projectVPTSNE, project_seurat)) {
        query <- if (identical(project, projectVPTSNE)) as_sce(x) else as_seurat(x)
        expect_identical(map_of(on_workers(project, query, fit)), fit$embedding)
      }
    }
  })

  test_that(paste("a worker that is lost on", name, "is an error"), {
    skip_on_os("windows")
    # In a process of its own, since BiocParallel cannot close a cluster that has lost a member.
    message <- callr::r(function(workers, x) {
      die <- function(block, call) {
        if (700 %in% block$rows) tools::pskill(Sys.getpid(), tools::SIGKILL)
      }
      engine <- asNamespace("vptsne")
      cells <- engine$as_cells(x, "x")
      tryCatch(
        engine$map_blocks(cells, die, threads = 1, workers = workers(), call = NULL),
        error = conditionMessage
      )
    }, list(rlang::set_env(back_ends[[name]], baseenv()), x), timeout = 120)
    expect_match(message, "failed or was lost")
  })
}

test_that("socket workers find the package in a library that was added later", {
  placed <- callr::r(function(fit, x, library) {
    # As if it had never been in the environment that workers inherit.
    Sys.unsetenv(c("R_LIBS", "R_LIBS_USER", "R_LIBS_SITE", "R_PROFILE_USER", "R_ENVIRON_USER"))
    .libPaths(c(library, .libPaths()))
    loadNamespace("vptsne")
    stats::predict(fit, x, BPPARAM = BiocParallel::SnowParam(2))
  }, list(fit, x, dirname(find.package("vptsne"))))
  expect_identical(placed, fit$embedding)
})

test_that("a population of one cell in 2,000 gets its own cluster from a tenth of the cells", {
  large <- blobs(100000, p = 10)
  rare <- seq(3, by = 3, length.out = 50)
  large[rare, 1:4] <- large[rare, 1:4] + 4
  map <- vptsne(large, training = training_spec(500, max_cells = 10000), seed = 1)$embedding
  neighbours <- apply(squared_distances(map, map[rare, ]), 2, order)[2:11, ]
  expect_gt(mean(neighbours %in% rare), 0.9)
})
