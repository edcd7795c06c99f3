# A *storage* is the common interface to whatever holds a matrix's values. A *slice* is one row or
# one column. Side 1 is the rows and side 2 the columns, so `3 - side` is the other side. A storage
# has:
#
# * `kind`: "fcs", "hdf5", "lazy" or "spilled", which tells `read_slices()` how to read it;
# * `dim`;
# * `along`: the side whose slices are cheap to read, or NA if both are;
# * `sizes`, the number of stored values in each such slice, or a `density` to estimate them from;
# * `chunk`: for each side, the number of slices that are read together, if known;
# * `lacking`: for one of several FCS files, the features that it lacks, which read as zeros.

# Reads these `slices` (ascending indices on side `along`) into a cells object with a cell for each
# slice and `width` features. `slots` gives each position on the storage's other side its place
# among those features, or 0 to drop it.
read_slices <- function(storage, along, slices, slots, width, threads, call) {
  if (storage$kind == "fcs") {
    channels <- replace(integer(width), slots[slots > 0], storage$channels[slots > 0])
    events <- read_events(storage$tube, slices, channels, threads, call)
    return(new_cells(events, "x", by_cell = FALSE))
  }
  if (storage$kind == "hdf5") {
    selection <- c(
      storage$arrays, list(starts = storage$starts[slices], lengths = storage$sizes[slices])
    )
    arguments <- list(file = storage$file, selection = selection, slots = slots)
    parts <- run_packing("read_hdf5", arguments, threads, call)
    return(packed_cells(parts, length(slices), width))
  }
  block <- switch(storage$kind,
    lazy = read_lazy(storage$x, along, slices, threads, call),
    spilled = read_spilled(storage, slices, threads, call)
  )
  if (identical(slots, seq_len(width))) block else pack_cells(block, threads, call, slots, width)
}

## Lazy storage: any matrix that can be subset and coerced, be it delayed, BPCells' or in memory.

lazy_storage <- function(x) {
  chunk <- if (is_delayed(x)) DelayedArray::chunkdim(x)
  along <- if (isS4(x) && methods::.hasSlot(x, "transpose")) {
    2 - x@transpose
  } else if (sum(chunk < dim(x)) == 1) {
    which(chunk < dim(x))
  }
  # A matrix in memory gets a density of 0, so its values do not count towards the size of a block.
  density <- if (is_lazy(x)) 1 else 0
  list(kind = "lazy", x = x, dim = dim(x), along = along %||% NA, density = density, chunk = chunk)
}

# Estimates a sparse lazy storage's `density` (its share of non-zero values) from a small sample of
# slices. Until then the storage counts as fully dense.
with_density <- function(storage, along, call) {
  if (storage$kind != "lazy" || storage$density == 0 || is_dense(storage$x) ||
    prod(storage$dim) == 0) {
    return(storage)
  }
  width <- storage$dim[3 - along]
  slices <- spaced_rows(storage$dim[along], 16 * clamp(block_values() %/% (16 * width), 1, 16))
  values <- lazy_slices(storage$x, along, slices, call)
  replace(storage, "density", max(Matrix::nnzero(values, na.counted = TRUE), 1) / prod(dim(values)))
}

is_dense <- function(x) {
  is_delayed(x) && !DelayedArray::is_sparse(x)
}

read_lazy <- function(x, along, slices, threads, call) {
  cells <- as_cells(lazy_slices(x, along, slices, call), "x", along == 2, call)
  transposed_to_cells(cells, threads, call)
}

lazy_slices <- function(x, along, slices, call) {
  explaining_failure(call = call, {
    values <- if (along == 2) x[, slices, drop = FALSE] else x[slices, , drop = FALSE]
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

# The storage for an HDF5Array seed. The engine reads the file, unless a trial read shows a layout
# or compression that only HDF5Array knows. The storage is then lazy, but keeps the `file` and
# `columns`, from which the engine may still read names.
seed_storage <- function(seed) {
  group <- if (methods::.hasSlot(seed, "group")) seed@group else seed@name
  storage <- unless_unreadable(hdf5_storage(enc2utf8(seed@filepath), group, NULL))
  if (!identical(storage$dim, dim(seed))) storage <- NULL
  readable <- if (!is.null(storage)) {
    width <- storage$dim[3 - storage$along]
    longest <- which.max(storage$sizes)
    read <- function() read_slices(storage, storage$along, longest, seq_len(width), width, 1, NULL)
    unless_unreadable(with_packing_scope(read()$n_cells, NULL))
  }
  if (!is.null(readable)) {
    return(storage)
  }
  # Newer versions of DelayedArray open the file to check the seed.
  lazy <- explaining_failure(lazy_storage(DelayedArray::DelayedArray(seed)), NULL)
  c(lazy, storage[c("file", "columns")])
}

## Spilled storage. A matrix that is stored by feature would be read whole for every block of cells.
## So it is read once and *spilled*: each block gets a temporary file with its cells' values.

# Returns the submatrix with a spilled storage, whose files last until the user's `call` returns.
spill <- function(submatrix, cell_side, threads, call) {
  storage <- submatrix$storage
  cells <- submatrix$sides[[cell_side]]
  features <- submatrix$sides[[3 - cell_side]]
  kept <- sort(unique(cells$from))
  slices <- sort(features$from)
  sizes <- slice_sizes(storage, features$side, slices)
  per_cell <- max(sum(sizes) / storage$dim[cells$side], 1)
  # With at most 2^16 cells in a file, a packed cell index takes two bytes.
  chunk <- clamp(floor(block_values() / per_cell), 1, 2^16)
  files <- file.path(local_folder(call), seq_len(ceiling(length(kept) / chunk)))

  slots <- replace(integer(storage$dim[cells$side]), kept, seq_along(kept))
  groups <- split(slices, group_slices(sizes, block_values(), storage$chunk[features$side]))
  spill_slices <- function(slices) {
    block <- read_slices(storage, features$side, slices, slots, length(kept), threads, call)
    if (is.matrix(block$values)) block <- pack_cells(block, threads, call)
    arguments <- list(cells = engine_cells(block), size = chunk, files = as.list(enc2utf8(files)))
    if (!run_engine("spill", arguments, threads, call = call)) {
      cli::cli_abort(c(
        "The cells are stored by gene, and could not be rearranged in {.path {tempdir()}}.",
        i = "It needs about 4 bytes for each count. Start R with {.envvar TMPDIR} on a larger disk."
      ), call = call)
    }
  }
  with_progress(groups, "Rearranging by cell", function(slices) {
    with_packing_scope(spill_slices(slices), call)
  })
  submatrix$sides[c(cell_side, 3 - cell_side)] <- list(
    list(side = 2, from = match(cells$from, kept), to = cells$to),
    list(side = 1, from = match(features$from, slices), to = features$to)
  )
  submatrix$storage <- list(
    kind = "spilled", dim = c(length(slices), length(kept)), along = 2, files = files,
    density = per_cell / length(slices), chunk = c(1, chunk)
  )
  submatrix
}

# Creates a temporary folder, which is removed when the function running in `frame` returns.
local_folder <- function(frame) {
  folder <- tempfile("vptsne")
  dir.create(folder, recursive = TRUE)
  on_return(frame, unlink, folder, recursive = TRUE)
  folder
}

read_spilled <- function(storage, slices, threads, call) {
  chunk <- storage$chunk[2]
  parts <- lapply(unname(split(slices, (slices - 1) %/% chunk)), function(wanted) {
    before <- (wanted[1] - 1) %/% chunk
    ends <- range(wanted) - before * chunk
    arguments <- list(
      file = enc2utf8(storage$files[before + 1]), first = ends[1] - 1, end = ends[2]
    )
    with_packing_scope(call = call, {
      parts <- run_packing("read_spilled", arguments, threads, call)
      all <- packed_cells(parts, diff(ends) + 1, storage$dim[1])
      if (all(diff(wanted) == 1)) {
        all
      } else {
        pack_cells(view_of(all, wanted - wanted[1] + 1), threads, call)
      }
    })$values$parts
  })
  packed_cells(do.call(c, c(list(list()), parts)), length(slices), storage$dim[1])
}

slice_sizes <- function(storage, along, slices) {
  as.numeric(
    storage$sizes[slices] %||% rep(storage$density * storage$dim[3 - along], length(slices))
  )
}
