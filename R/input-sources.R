# A *source* is a matrix that is read a block at a time. It is made of *pieces*. Each is a `store`
# (see input-stores.R), and for each of the matrix's two `sides`: which `side` of the store it is,
# and positions `from` there and `to` here. So subsets, transposes and joins cost nothing, and cells
# can be read in the order in which they are stored.

is_source <- function(x) {
  inherits(x, "vptsne_source")
}

new_source <- function(pieces, dim, dimnames = NULL) {
  structure(list(pieces = pieces, dim = dim, dimnames = dimnames), class = "vptsne_source")
}

whole_source <- function(store, dimnames = NULL) {
  side <- function(side) {
    list(side = side, from = seq_len(store$dim[side]), to = seq_len(store$dim[side]))
  }
  new_source(list(list(store = store, sides = lapply(1:2, side))), store$dim, dimnames)
}

is_delayed <- function(x) {
  isS4(x) && methods::is(x, "DelayedArray")
}

# Any other class of matrix, such as those of BPCells, is taken to be too large to load.
is_lazy <- function(x) {
  if (is_delayed(x)) {
    # Asking may read its file. If that fails, so will reading its cells, with a better message.
    type <- tryCatch(DelayedArray::type(x), error = function(error) "double")
    return(length(dim(x)) == 2 && type %in% plain_types)
  }
  is_other_matrix(x) && !inherits(x, c("SparseArray", "SparseArraySeed"))
}

# `x` is any matrix, with its features on this side.
as_source <- function(x, feature_side) {
  source <- if (is_delayed(x)) unwrap(x@seed)
  # A piece must hold its cells whole.
  whole <- function(piece) {
    from <- piece$sides[[feature_side]]$from
    length(from) == dim(x)[feature_side] && !anyDuplicated(from)
  }
  if (is.null(source) || !all(vapply(source$pieces, whole, NA))) {
    source <- whole_source(lazy_store(x))
  }
  source$dimnames <- lapply(1:2, function(side) {
    dimnames(x)[[side]] %||% stored_names(source, side, 1)[[1]]
  })
  source
}

# The source for a tree of delayed operations, if they only rearrange the contents of single-cell
# files. DelayedArray would read those a hundred times as slowly.
unwrap <- function(node) {
  inner <- if (inherits(node, c("DelayedSubset", "DelayedAperm", "DelayedSetDimnames"))) {
    unwrap(node@seed)
  }
  if (inherits(node, c("H5SparseMatrixSeed", "H5ADMatrixSeed"))) {
    whole_source(file_store(node))
  } else if (inherits(node, "DelayedAbind") && node@along <= 2) {
    parts <- lapply(node@seeds, unwrap)
    if (all(vapply(parts, is_source, NA))) bind_sources(parts, node@along)
  } else if (is.null(inner) || length(dim(node)) != 2) {
    NULL
  } else if (inherits(node, "DelayedSubset")) {
    subset_source(subset_source(inner, 1, node@index[[1]]), 2, node@index[[2]])
  } else if (inherits(node, "DelayedAperm")) {
    if (!anyNA(node@perm)) permute_source(inner, node@perm)
  } else {
    inner
  }
}

change_side <- function(source, side, change) {
  source$pieces <- lapply(source$pieces, function(piece) {
    piece$sides[[side]] <- change(piece$sides[[side]])
    piece
  })
  source
}

# An NA in `index` makes a line of zeros.
subset_source <- function(source, side, index) {
  if (is.null(index)) {
    return(source)
  }
  source$dim[side] <- length(index)
  if (!is.null(source$dimnames)) source$dimnames[side] <- list(source$dimnames[[side]][index])
  change_side(source, side, function(own) {
    at <- match(index, own$to)
    list(side = own$side, from = own$from[at[!is.na(at)]], to = which(!is.na(at)))
  })
}

permute_source <- function(source, order) {
  turn <- function(piece) replace(piece, "sides", list(piece$sides[order]))
  new_source(lapply(source$pieces, turn), source$dim[order])
}

# The result has no names.
bind_sources <- function(sources, side) {
  sizes <- vapply(sources, function(source) source$dim[side], 0)
  moved <- Map(function(source, offset) {
    change_side(source, side, function(own) replace(own, "to", list(own$to + offset)))$pieces
  }, sources, as.integer(cumsum(sizes) - sizes))
  new_source(do.call(c, unname(moved)), replace(sources[[1]]$dim, side, as.integer(sum(sizes))))
}

# What files call a side's lines: the `which` of their namings, the first being the main one.
stored_names <- function(source, side, which) {
  namings <- lapply(source$pieces, function(piece) {
    own <- piece$sides[[side]]
    lapply(file_names(piece$store, own$side, which), `[`, own$from)
  })
  to <- unlist(lapply(source$pieces, function(piece) piece$sides[[side]]$to))
  shared <- Reduce(intersect, lapply(namings, names))
  if (length(shared) > 0) {
    sapply(shared, function(name) {
      replace(character(source$dim[side]), to, unlist(lapply(namings, `[[`, name)))
    }, simplify = FALSE)
  }
}
