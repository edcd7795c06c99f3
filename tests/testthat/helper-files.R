# Counts in files and in lazy matrices, and a record of the tasks that the engine is given.

# Blocks of about 70 cells of counts().
local_small_blocks <- function(frame = parent.frame()) {
  before <- DelayedArray::getAutoBlockSize()
  suppressMessages(DelayedArray::setAutoBlockSize(70 * 150 * 8))
  withr::defer(suppressMessages(DelayedArray::setAutoBlockSize(before)), frame)
}

# Writes x[cells, genes] to an HDF5 file, in AnnData's `layout` "csr" or "csc", or Cell Ranger 3's
# "10x". `edit` may change the sparse arrays first. It takes a process of its own, because on
# Debian 12 rhdf5 fails after HDF5Array has failed in the same process.
write_cells <- function(x, layout, level = 4, type = "H5T_STD_I32LE", edit = identity) {
  skip_if_not_installed("HDF5Array")
  lines <- Matrix::Matrix(if (layout == "csc") x else t(x), sparse = TRUE)
  arrays <- edit(list(data = lines@x, indices = lines@i, indptr = lines@p))
  callr::r(function(path, arrays, shape, names, layout, level, type) {
    group <- if (layout == "10x") "matrix" else "X"
    rhdf5::h5createFile(path)
    for (name in c(group, "matrix/features"[layout == "10x"], c("obs", "var")[layout != "10x"])) {
      rhdf5::h5createGroup(path, name)
    }
    types <- c(data = type, indices = "H5T_STD_I64LE", indptr = "H5T_STD_I64LE")
    for (name in names(arrays)) {
      size <- length(arrays[[name]])
      place <- paste0(group, "/", name)
      chunk <- if (level > 0) min(size, 1000)
      rhdf5::h5createDataset(
        path, place, size, H5type = types[[name]], chunk = chunk, level = level
      )
      rhdf5::h5write(arrays[[name]], path, place)
    }
    ids <- sprintf("ENSG%011d", seq_along(names[[2]]))
    if (layout == "10x") {
      parts <- list(
        shape = rev(shape), barcodes = names[[1]], `features/id` = ids, `features/name` = names[[2]]
      )
      Map(rhdf5::h5write, parts, path, paste0("matrix/", names(parts)))
      return(path)
    }
    Map(rhdf5::h5write, c(names, list(ids)), path, c("obs/key", "var/key", "var/gene_ids"))
    file <- rhdf5::H5Fopen(path)
    mark <- function(group, name, value) {
      place <- rhdf5::H5Gopen(file, group)
      rhdf5::h5writeAttribute(value, place, name, asScalar = length(value) == 1)
    }
    mark("X", "encoding-type", paste0(layout, "_matrix"))
    mark("X", "shape", shape)
    lapply(c("obs", "var"), mark, "_index", "key")
    rhdf5::h5closeAll()
    path
  }, list(tempfile(), arrays, dim(x), dimnames(x), layout, level, type))
}

# Writes the cells and opens the file with HDF5Array, which gives [genes, cells].
open_cells <- function(x, layout, ...) {
  path <- write_cells(x, layout, ...)
  # Debian 12's HDF5Array needs this before each file, and even then H5ADMatrix() fails.
  rhdf5::h5errorHandling()
  if (layout == "10x") {
    HDF5Array::TENxMatrix(path, "matrix")
  } else if (utils::packageVersion("HDF5Array") < "1.28") {
    HDF5Array::H5SparseMatrix(path, "X")
  } else {
    suppressWarnings(HDF5Array::H5ADMatrix(path))
  }
}

# Stands in for a matrix of BPCells: subsets are lazy, and coercion loads all that is left. Each
# load calls `see()` with its dimensions.
iterable <- function(x, see = identity, transpose = FALSE) {
  slots <- list(x = "dgCMatrix", transpose = "logical", see = "function")
  methods::setClass("IterableMatrix", slots, where = globalenv())
  define <- function(generic, body) methods::setMethod(generic, "IterableMatrix", body, globalenv())
  define("dim", function(x) dim(x@x))
  define("dimnames", function(x) dimnames(x@x))
  define("dimnames<-", function(x, value) methods::initialize(x, x = `dimnames<-`(x@x, value)))
  define("[", function(x, i, j, ...) {
    if (!missing(i)) x@x <- x@x[i, , drop = FALSE]
    if (!missing(j)) x@x <- x@x[, j, drop = FALSE]
    x
  })
  methods::setAs("IterableMatrix", "dgCMatrix", where = globalenv(), function(from) {
    from@see(dim(from))
    from@x
  })
  methods::new("IterableMatrix", x = as_sparse(x), transpose = transpose, see = see)
}

# The engine's tasks while `code` runs, each with its arguments.
tasks_of <- function(code) {
  tasks <- list()
  run <- asNamespace("vptsne")$run_engine
  utils::assignInNamespace("run_engine", ns = "vptsne", function(task, arguments, ...) {
    force(arguments)
    tasks[[length(tasks) + 1]] <<- c(task = task, arguments)
    run(task, arguments, ...)
  })
  withr::defer(utils::assignInNamespace("run_engine", run, "vptsne"))
  force(code)
  stats::setNames(tasks, vapply(tasks, `[[`, "", "task"))
}

fixture_file <- function(name) {
  test_path("fixtures", "files", name)
}

# The counts that tools/file-fixtures.py writes to the files in fixtures/files.
fixture_counts <- function() {
  x <- outer(0:11, 0:69, function(cell, gene) (7 * cell + 3 * gene) %% 11 %/% 6 * (1 + gene %% 4))
  `dimnames<-`(x, list(paste0("cell", 1:12), paste0("gene", 1:70)))
}

# Writes cells in rows as Cell Ranger's folder, whose files may have a `prefix`.
write_folder <- function(x, types = "Gene Expression", prefix = "", ending = ".gz") {
  folder <- tempfile("counts")
  dir.create(folder)
  at <- which(t(x) != 0, arr.ind = TRUE)
  parts <- list(
    matrix.mtx = c(
      "%%MatrixMarket matrix coordinate integer general", "%metadata_json: {}",
      paste(ncol(x), nrow(x), nrow(at)), paste(at[, 1], at[, 2], t(x)[at])
    ),
    features.tsv = paste(sprintf("ENSG%011d", seq_len(ncol(x))), colnames(x), types, sep = "\t"),
    barcodes.tsv = rownames(x)
  )
  for (name in names(parts)) {
    path <- file.path(folder, paste0(prefix, name, ending))
    connection <- if (nzchar(ending)) gzfile(path, "w") else file(path, "w")
    writeLines(parts[[name]], connection)
    close(connection)
  }
  folder
}
