# A *store* is the one interface to whatever holds a matrix. It has:
#
# * its `dim`;
# * the side `along` which its *lines* are cheap to read, or NA for either;
# * the `sizes` of those in values, perhaps estimated, and the `chunk` of them that is read
#   together;
# * a `kind`, for which `read_lines()` knows how to read some;
# * for a cytometer's file among several, the features that it is `lacking`, which read as zeros.

# Cells in memory, one for each of these lines, which ascend. `slots` says where each position of
# the store's other side goes among their `width` features.
read_lines <- function(store, along, lines, slots, width, threads, call) {
  if (store$kind == "fcs") {
    channels <- replace(integer(width), slots[slots > 0], store$channels[slots > 0])
    return(new_cells(read_events(store$tube, lines, channels, threads, call), "x", by_cell = FALSE))
  }
  if (store$kind == "hdf5") {
    selection <- c(store$arrays, list(starts = store$starts[lines], lengths = store$sizes[lines]))
    arguments <- list(file = store$file, selection = selection, slots = slots)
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
  density <- if (is_lazy(x)) 1 else 0
  list(kind = "lazy", x = x, dim = dim(x), along = along %||% NA, density = density, chunk = chunk)
}

# The store, with the density of a first small block of its lines. Until then it counts as full.
with_density <- function(store, along, call) {
  if (store$kind != "lazy" || store$density == 0 || is_dense(store$x) || prod(store$dim) == 0) {
    return(store)
  }
  width <- store$dim[3 - along]
  lines <- glance_rows(store$dim[along], 16 * clamp(block_values() %/% (16 * width), 1, 16))
  values <- lazy_lines(store$x, along, lines, call)
  replace(store, "density", max(Matrix::nnzero(values, na.counted = TRUE), 1) / prod(dim(values)))
}

is_dense <- function(x) {
  is_delayed(x) && !DelayedArray::is_sparse(x)
}

read_lazy <- function(x, along, lines, threads, call) {
  turned(as_cells(lazy_lines(x, along, lines, call), "x", along == 2, call), threads, call)
}

lazy_lines <- function(x, along, lines, call) {
  explaining_failure(call = call, {
    values <- if (along == 2) x[, lines, drop = FALSE] else x[lines, , drop = FALSE]
    if (is_delayed(x) && DelayedArray::type(x) == "raw") DelayedArray::type(values) <- "integer"
    if (is_dense(x) || prod(dim(values)) == 0) {
      as.matrix(values)
    } else if (is_delayed(x)) {
      # Older versions of DelayedArray cannot keep every operation sparse.
      tryCatch(methods::as(values, "dgCMatrix"), error = function(error) as.matrix(values))
    } else if (is_lazy(x)) {
      methods::as(values, "dgCMatrix")
    } else {
      values
    }
  })
}

explaining_failure <- function(reading, call) {
  tryCatch(reading, error = function(error) {
    cli::cli_abort(c("The cells could not be read.", i = file_cure), parent = error, call = call)
  })
}

# The store for a seed of HDF5Array. The engine reads its file, unless that has a layout or a kind
# of compression that only HDF5Array knows. Even then it may know the names.
seed_store <- function(seed) {
  group <- if (methods::.hasSlot(seed, "group")) seed@group else seed@name
  store <- unless_unreadable(hdf5_store(enc2utf8(seed@filepath), group, NULL))
  if (!identical(store$dim, dim(seed))) store <- NULL
  readable <- if (!is.null(store)) {
    width <- store$dim[3 - store$along]
    longest <- which.max(store$sizes)
    read <- function() read_lines(store, store$along, longest, seq_len(width), width, 1, NULL)
    unless_unreadable(briefly(read()$n_cells, NULL))
  }
  if (!is.null(readable)) {
    return(store)
  }
  # Newer versions of DelayedArray open the file to check the seed.
  lazy <- explaining_failure(lazy_store(DelayedArray::DelayedArray(seed)), NULL)
  c(lazy, store[c("file", "columns")])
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
