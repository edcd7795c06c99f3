# A *store* is the one interface to whatever holds a matrix. It has:
#
# * its `dim`;
# * the side `along` which its *lines* are cheap to read, or NA for either;
# * the `sizes` of those in values, perhaps estimated, and the `chunk` of them that is read
#   together;
# * a `kind`, for which `read_lines()` knows how to read some.

# Cells in memory, one for each of these lines, which ascend. `slots` says where each position of
# the store's other side goes among their `width` features.
read_lines <- function(store, along, lines, slots, width, threads, call) {
  if (store$kind == "hdf5") {
    selection <- c(store$arrays, list(starts = store$starts[lines], lengths = store$sizes[lines]))
    arguments <- list(selection = selection, slots = slots)
    parts <- run_packing("read_hdf5", arguments, threads, call)
    return(packed_cells(parts, length(lines), width))
  }
  block <- switch(store$kind,
    lazy = read_lazy(store$x, along, lines, threads, call),
    spilled = read_spilled(store, lines, threads, call)
  )
  if (identical(slots, seq_len(width))) block else pack_cells(block, threads, call, slots, width)
}

## Any matrix that can be subset and coerced: a DelayedArray, one of BPCells, or one in memory.

lazy_store <- function(x) {
  chunk <- if (is_delayed(x)) DelayedArray::chunkdim(x)
  along <- if (isS4(x) && methods::.hasSlot(x, "transpose")) {
    2 - x@transpose
  } else if (sum(chunk < dim(x)) == 1) {
    which(chunk < dim(x))
  }
  # A sparse one is taken to be an eighth full.
  density <- if (!is_lazy(x)) 0 else if (is_delayed(x) && !DelayedArray::is_sparse(x)) 1 else 1 / 8
  list(kind = "lazy", x = x, dim = dim(x), along = along %||% NA, density = density, chunk = chunk)
}

read_lazy <- function(x, along, lines, threads, call) {
  values <- explaining_failure(call = call, {
    values <- if (along == 2) x[, lines, drop = FALSE] else x[lines, , drop = FALSE]
    dense <- is_delayed(x) && !DelayedArray::is_sparse(x) || prod(dim(values)) == 0
    if (dense) as.matrix(values) else if (is_lazy(x)) methods::as(values, "dgCMatrix") else values
  })
  turned(as_cells(values, "x", along == 2, call), threads, call)
}

explaining_failure <- function(reading, call) {
  tryCatch(reading, error = function(error) {
    cli::cli_abort(c("The cells could not be read.", i = file_cure), parent = error, call = call)
  })
}

file_cure <- "Check that their file is complete, is still where it was, and has not been changed."

## The compressed sparse matrix of a 10x Genomics or AnnData file, read by the engine.

file_store <- function(seed) {
  lazy <- function() {
    group <- if (methods::.hasSlot(seed, "group")) seed@group else seed@name
    # Newer versions of DelayedArray open the file to check the seed.
    store <- explaining_failure(lazy_store(DelayedArray::DelayedArray(seed)), call = NULL)
    c(store, list(file = seed@filepath, group = group))
  }
  if (!inherits(seed, "H5SparseMatrixSeed")) {
    return(lazy())
  }
  subdata <- if (methods::.hasSlot(seed, "subdata")) seed@subdata
  store <- list(
    kind = "hdf5", dim = dim(seed), along = 1 + inherits(seed, "CSC_H5SparseMatrixSeed"),
    starts = seed@indptr_ranges$start - 1, sizes = seed@indptr_ranges$width,
    file = seed@filepath, group = seed@group, arrays = list(
      file = enc2utf8(seed@filepath), indices = paste0(seed@group, "/indices"),
      values = paste(c(seed@group, "data", subdata), collapse = "/")
    )
  )
  # HDF5Array knows a few more kinds of compression, such as LZF.
  width <- store$dim[3 - store$along]
  tryCatch(vptsne_unreadable = function(error) lazy(), {
    longest <- which.max(store$sizes)
    briefly(read_lines(store, store$along, longest, seq_len(width), width, 1, NULL)$n_cells, NULL)
    store
  })
}

# A named list of the `which` of a file's namings for its genes, on side 1, or its cells. HDF5Array
# gives only Ensembl IDs for a 10x file, and no names for some AnnData files.
file_names <- function(store, side, which) {
  if (is.null(store$file)) {
    return(list())
  }
  raw <- if (startsWith(store$group, "/raw/")) "/raw"
  annotations <- if (side == 1) paste0(raw, "/var") else "/obs"
  places <- list(index = list(annotations, NULL))
  if (side == 1) {
    columns <- c("gene_ids", "gene_symbols", "feature_name")
    places <- c(places, sapply(columns, function(name) list(annotations, name), simplify = FALSE))
    places$name <- list(store$group, "features/name")
    places$gene_names <- list(store$group, "gene_names")
  }
  names <- lapply(places[which], function(place) {
    arguments <- list(file = enc2utf8(store$file), group = place[[1]], column = place[[2]])
    run_engine("hdf5_names", arguments, 1)
  })
  Filter(function(names) length(names) == store$dim[side], names)
}

## A store that lies along its features would be read whole for every block of cells. So it is read
## once, and *spilled* to a temporary file for each block, which has those cells' part of each line.

spill <- function(piece, cell_side, threads, call) {
  store <- piece$store
  cells <- piece$sides[[cell_side]]
  features <- piece$sides[[3 - cell_side]]
  kept <- sort(unique(cells$from))
  lines <- sort(features$from)
  sizes <- line_sizes(store, features$side, lines)
  per_cell <- max(sum(sizes) / store$dim[cells$side], 1)
  # Within 2^16 cells, their indices take two bytes.
  chunk <- clamp(floor(block_values() / per_cell), 1, 2^16)
  files <- file.path(local_folder(call), seq_len(ceiling(length(kept) / chunk)))

  slots <- replace(integer(store$dim[cells$side]), kept, seq_along(kept))
  groups <- split(lines, group_lines(sizes, block_values(), store$chunk[features$side]))
  spill_lines <- function(lines) {
    block <- read_lines(store, features$side, lines, slots, length(kept), threads, call)
    if (is.matrix(block$values)) block <- pack_cells(block, threads, call)
    arguments <- list(cells = engine_cells(block), size = chunk, files = as.list(enc2utf8(files)))
    if (!run_engine("spill", arguments, threads, call = call)) {
      cli::cli_abort(c(
        "The cells are stored by gene, and could not be rearranged in {.path {tempdir()}}.",
        i = "It takes about 4 bytes for each count. Start R with {.envvar TMPDIR} on a larger disk."
      ), call = call)
    }
  }
  with_progress(groups, "Rearranging by cell", function(lines) briefly(spill_lines(lines), call))
  piece$sides[c(cell_side, 3 - cell_side)] <- list(
    list(side = 2, from = match(cells$from, kept), to = cells$to),
    list(side = 1, from = match(features$from, lines), to = features$to)
  )
  piece$store <- list(
    kind = "spilled", dim = c(length(lines), length(kept)), along = 2, files = files,
    density = per_cell / length(lines), chunk = c(1, chunk)
  )
  piece
}

# A new folder, which is removed when the function of this `frame` returns.
local_folder <- function(frame) {
  folder <- tempfile("vptsne")
  dir.create(folder, recursive = TRUE)
  on_return(frame, unlink, folder, recursive = TRUE)
  folder
}

read_spilled <- function(store, lines, threads, call) {
  chunk <- store$chunk[2]
  parts <- lapply(unname(split(lines, (lines - 1) %/% chunk)), function(own) {
    before <- (own[1] - 1) %/% chunk
    ends <- range(own) - before * chunk
    arguments <- list(file = enc2utf8(store$files[before + 1]), first = ends[1] - 1, end = ends[2])
    briefly(call = call, {
      parts <- run_packing("read_spilled", arguments, threads, call)
      all <- packed_cells(parts, diff(ends) + 1, store$dim[1])
      if (all(diff(own) == 1)) all else pack_cells(view_of(all, own - own[1] + 1), threads, call)
    })$values$parts
  })
  packed_cells(do.call(c, c(list(list()), parts)), length(lines), store$dim[1])
}

line_sizes <- function(store, along, lines) {
  as.numeric(store$sizes[lines] %||% rep(store$density * store$dim[3 - along], length(lines)))
}
