# A *source* is a matrix that is read a block at a time. It is made of *submatrices*. Each is a `storage`
# (see input-storage.R), and for each of the matrix's two `sides`: which `side` of the storage it is,
# and positions `from` there and `to` here. So subsets, transposes and joins cost nothing, and cells
# can be read in the order in which they are stored.

is_source <- function(x) {
  inherits(x, "vptsne_source")
}

new_source <- function(submatrices, dim, dimnames = NULL) {
  structure(list(submatrices = submatrices, dim = dim, dimnames = dimnames), class = "vptsne_source")
}

whole_source <- function(storage, dimnames = NULL) {
  side <- function(side) {
    list(side = side, from = seq_len(storage$dim[side]), to = seq_len(storage$dim[side]))
  }
  new_source(list(list(storage = storage, sides = lapply(1:2, side))), storage$dim, dimnames)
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

# `x` is any matrix, with its features on this side. The source's `feature_table` has what its files
# say of them.
as_source <- function(x, feature_side, arg, call) {
  named <- if (is_source(x)) x else if (is_delayed(x)) unwrap(x@seed)
  # A submatrix must hold its cells whole.
  whole <- function(submatrix) {
    from <- submatrix$sides[[feature_side]]$from
    length(from) == named$dim[feature_side] && !anyDuplicated(from)
  }
  is_plain <- !is.null(named) && !isTRUE(named$computed) && all(vapply(named$submatrices, whole, NA))
  source <- if (is_plain || is_source(x)) named else whole_source(lazy_storage(x))
  given <- if (is_source(x)) x$dimnames else dimnames(x)
  source$feature_table <- stored_table(named, feature_side, arg, call)
  source$dimnames <- lapply(1:2, function(side) {
    given[[side]] %||%
      if (side == feature_side) source$feature_table[[1]] else stored_table(named, side)[[1]]
  })
  source
}

# The source for a tree of delayed operations on single-cell files. DelayedArray would read those a
# hundred times as slowly. If its values are `computed` from the files', it is good only for names.
unwrap <- function(node) {
  if (inherits(node, c("H5SparseMatrixSeed", "HDF5ArraySeed"))) {
    storage <- if (length(dim(node)) == 2) seed_storage(node)
    # A dense array is a single-cell file's only if it has annotations.
    is_known <- length(storage$columns[[1]]) > 0 || inherits(node, "H5SparseMatrixSeed")
    return(if (is_known) whole_source(storage))
  }
  if (!inherits(node, "DelayedOp") || length(dim(node)) != 2) {
    return(NULL)
  }
  parts <- lapply(if (methods::.hasSlot(node, "seeds")) node@seeds else list(node@seed), unwrap)
  inner <- Find(is_source, parts)
  source <- if (is.null(inner)) {
    NULL
  } else if (inherits(node, "DelayedAbind")) {
    if (all(vapply(parts, is_source, NA))) bind_sources(parts, node@along)
  } else if (inherits(node, "DelayedSubset")) {
    subset_source(subset_source(inner, 1, node@index[[1]]), 2, node@index[[2]])
  } else if (inherits(node, "DelayedAperm")) {
    if (!anyNA(node@perm)) permute_source(inner, node@perm)
  } else if (inherits(node, c("DelayedSetDimnames", "DelayedDimnames"))) {
    inner
  } else if (inherits(node, c("DelayedUnaryIsoOp", "DelayedNaryIsoOp"))) {
    replace(inner, "computed", TRUE)
  }
  if (!is.null(source) && any(unlist(lapply(parts, `[[`, "computed")))) source$computed <- TRUE
  source
}

change_side <- function(source, side, change) {
  source$submatrices <- lapply(source$submatrices, function(submatrix) {
    submatrix$sides[[side]] <- change(submatrix$sides[[side]])
    submatrix
  })
  source
}

# An NA in `index` makes a slice of zeros.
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
  turn <- function(submatrix) replace(submatrix, "sides", list(submatrix$sides[order]))
  new_source(lapply(source$submatrices, turn), source$dim[order])
}

# The result has no names.
bind_sources <- function(sources, side) {
  sizes <- vapply(sources, function(source) source$dim[side], 0)
  moved <- Map(function(source, offset) {
    change_side(source, side, function(own) replace(own, "to", list(own$to + offset)))$submatrices
  }, sources, as.integer(cumsum(sizes) - sizes))
  new_source(do.call(c, unname(moved)), replace(sources[[1]]$dim, side, as.integer(sum(sizes))))
}

# The annotations that all of a source's files have for this side, with the names first. Given the
# `arg`, files that were joined must have their features in one order.
stored_table <- function(source, side, arg = NULL, call = NULL) {
  sides <- lapply(source$submatrices, function(submatrix) submatrix$sides[[side]])
  tables <- Map(function(submatrix, own) {
    lapply(file_annotations(submatrix$storage, own$side, call), `[`, own$from)
  }, source$submatrices, sides)
  to <- unlist(lapply(sides, `[[`, "to"))
  join <- function(column) {
    values <- unlist(lapply(tables, `[[`, column))
    joined <- replace(character(source$dim[side]), rev(to), rev(values))
    moved <- values != joined[to] & values %in% joined
    if (!is.null(arg) && identical(column, 1) && any(moved)) {
      cli::cli_abort(c(
        "{.arg {arg}} joins files whose features are in different orders, such as
         {examples(values[moved])}.",
        i = "Give each file its names, and put them in one order before joining them."
      ), call = call)
    }
    joined
  }
  if (length(tables) > 0 && all(lengths(tables) > 0)) {
    shared <- Reduce(intersect, lapply(tables, function(table) names(table)[-1]))
    stats::setNames(lapply(c(list(1), shared), join), c(names(tables[[1]])[1], shared))
  }
}
