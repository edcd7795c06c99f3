# Opens inputs that are given as paths: the HDF5 files of Cell Ranger, AnnData and MuData, and Cell
# Ranger's Matrix Market folders.

is_path <- function(x) {
  is.character(x) && length(x) == 1 && is.null(dim(x))
}

# The cells in a file. If it has several matrices, one of the `wanted` kind of values is read.
file_cells <- function(path, arg, wanted, call) {
  path <- locate_file(path, arg, call)
  if (grepl("\\.mtx(\\.gz)?$", path, ignore.case = TRUE)) {
    return(matrix_market_cells(path, arg, call))
  }
  storage <- hdf5_storage(path, choose_matrix(path, wanted, call), call)
  cells <- as_cells(whole_source(storage), arg, by_cell = TRUE, call = call)
  # An atlas has many long columns, so each is read only if it is asked for.
  columns <- storage$columns[[2]][-1]
  if (length(columns) > 0) cells$annotations <- new.env(parent = emptyenv())
  lapply(rev(columns), function(column) {
    delayedAssign(basename(column), hdf5_column(path, column, call), assign.env = cells$annotations)
  })
  cells
}

# The full path of the file to read. For a folder, that is the Matrix Market file in it.
locate_file <- function(path, arg, call) {
  found <- if (isTRUE(file.exists(path))) normalizePath(path)
  if (isTRUE(dir.exists(path))) {
    folders <- c(found, file.path(found, paste0(c("", "outs/"), "filtered_feature_bc_matrix")))
    found <- list.files(folders, "matrix\\.mtx(\\.gz)?$", full.names = TRUE)
    found <- found[!duplicated(sub("\\.gz$", "", found))]
  }
  if (length(found) != 1) {
    cause <- paste("holds", length(found), "count matrices.")
    if (is.null(found)) cause <- "does not exist."
    cli::cli_abort(c(
      paste("The path {examples(path)} in {.arg {arg}}", cause),
      i = "Give an {.file .h5ad}, {.file .h5mu} or Cell Ranger {.file .h5} file, a
           {.file matrix.mtx.gz}, FCS files, or a folder with a matrix or FCS files."
    ), call = call)
  }
  enc2utf8(found)
}

abort_unreadable <- function(path, cause, call) {
  cli::cli_abort(
    c("{examples(path)} could not be read: {cause}.", i = file_cure),
    class = "vptsne_unreadable", call = call
  )
}

unless_unreadable <- function(code) {
  tryCatch(code, vptsne_unreadable = function(error) NULL)
}

file_cure <- "Check that the file is complete, is still where it was, and has not been changed."

## HDF5

# The path within the file of the matrix that best fits the `wanted` kind, by default counts.
choose_matrix <- function(path, wanted, call) {
  found <- run_engine("hdf5_matrices", list(file = path), 1, call = call)
  # How processed a matrix is: 0 if its values are whole, 1 if fractional, 2 if any is negative.
  processed <- vapply(found, function(candidate) max(2 * candidate$negative, !candidate$whole), 0)
  aim <- switch(wanted %||% "counts", scaled = 2, logged = , transformed = , unknown = 1, 0)
  # The engine lists the likeliest raw matrices first and the main matrix last. Of equally good
  # fits, the first is taken for unprocessed values, and otherwise the last.
  groups <- vapply(found, `[[`, "", "group")
  chosen <- groups[order(abs(processed - aim), seq_along(groups) * if (aim == 0) 1 else -1)[1]]
  if (length(groups) > 1 || startsWith(chosen, "mod/")) {
    cli::cli_inform(
      "Reading {examples(chosen)} of {examples(basename(path))}.", class = "vptsne_other_assay"
    )
  }
  chosen
}

# A storage (input-storage.R) for the matrix at `group`, with features on side 1 and cells on side
# 2. `columns` has, for each side, the paths of its annotation columns within the file.
hdf5_storage <- function(path, group, call) {
  layout <- run_engine("hdf5_layout", list(file = path, group = group), 1, call = call)
  along <- 1 + layout$by_cell
  sparse <- !is.null(layout$pointers)
  pointers <- layout$pointers %||% (seq(0, layout$shape[2]) * layout$shape[1])
  list(
    kind = "hdf5", dim = as.integer(layout$shape), along = along, starts = pointers,
    sizes = diff(pointers), file = path,
    columns = lapply(layout[c("feature_columns", "cell_columns")], as.character),
    arrays = list(
      values = paste0(group, if (sparse) "/data"), indices = if (sparse) paste0(group, "/indices")
    )
  )
}

hdf5_column <- function(path, column, call) {
  values <- run_engine("hdf5_column", list(file = path, column = column), 1, call = call)
  if (!is.list(values)) {
    return(values)
  }
  decoded <- values$levels[replace(values$codes, values$codes < 0, NA) + 1]
  if (is.character(decoded)) factor(decoded, unique(values$levels)) else decoded
}

# Reads the text annotations of one side of a storage from its file, as a named list with the
# features' or cells' names first. For cells only the names are read. Any other column that cannot
# be read is skipped.
file_annotations <- function(storage, side, call) {
  columns <- storage$columns[[side]]
  if (length(columns) == 0) {
    return(list())
  }
  names <- as.character(hdf5_column(storage$file, columns[1], call))
  if (length(names) != storage$dim[side]) {
    abort_unreadable(storage$file, "its names do not match its matrix", call)
  }
  others <- lapply(if (side == 1) columns[-1], function(column) {
    unless_unreadable(hdf5_column(storage$file, column, call))
  })
  table <- stats::setNames(c(list(names), others), basename(columns[seq(0, length(others)) + 1]))
  is_text <- function(values) !is.numeric(values) && length(values) == length(names)
  lapply(Filter(is_text, table), as.character)
}

## Matrix Market. The format cannot be read in parts, so the whole matrix is held in memory.

matrix_market_cells <- function(path, arg, call) {
  triplets <- run_engine("read_matrix_market", list(file = path), 1, call = call)
  barcodes <- read_beside(path, "barcodes", triplets$dims[2], call)[[1]]
  features <- read_beside(path, c("features", "genes"), triplets$dims[1], call)
  names(features) <- c("id", "name", "feature_type", rep("", length(features)))[seq_along(features)]
  x <- do.call(Matrix::sparseMatrix, triplets)
  dimnames(x) <- list(features$name %||% features$id, barcodes)
  with_feature_table(as_cells(x, arg, by_cell = TRUE, call = call), features)
}

# Reads the TSV file beside the matrix at `path`, as a list of columns of `count` values. The file
# has one of these `names`, with or without the matrix's prefix.
read_beside <- function(path, names, count, call) {
  prefix <- sub("(matrix)?\\.mtx(\\.gz)?$", "", path, ignore.case = TRUE)
  stems <- c(paste0(prefix, names), file.path(dirname(path), names))
  file <- Find(file.exists, paste0(rep(stems, each = 2), c(".tsv.gz", ".tsv")))
  if (is.null(file)) abort_unreadable(path, paste0("no ", names[1], ".tsv lies beside it"), call)
  lines <- tryCatch(suppressWarnings(readLines(file, encoding = "UTF-8")), error = function(e) NULL)
  lines <- lines[nzchar(lines)]
  if (length(lines) != count) {
    abort_unreadable(file, paste("it has", big(length(lines)), "lines, not", big(count)), call)
  }
  fields <- strsplit(lines, "\t", fixed = TRUE, useBytes = !all(validUTF8(lines)))
  lapply(seq_len(max(lengths(fields), 1)), function(column) vapply(fields, `[`, "", column))
}
