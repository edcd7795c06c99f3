# A *source* is a matrix that is read a block at a time, usually from disk. It is made of
# *submatrices*. Each has a `storage` (input-storage.R) and two `sides`, which map the source's rows
# (side 1) and columns (side 2) onto that storage. Each mapping has:
#
# * `side`: the side of the storage that it refers to;
# * `from`: positions along that side of the storage;
# * `to`: the corresponding positions in the source.
#
# So subsetting, transposing and joining read no values, and cells can be read in stored order.

is_source <- function(x) {
  inherits(x, "vptsne_source")
}

new_source <- function(submatrices, dim, dimnames = NULL) {
  structure(
    list(submatrices = submatrices, dim = dim, dimnames = dimnames), class = "vptsne_source"
  )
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

# Whether `x` is to be read in blocks: a numeric DelayedArray, or an unfamiliar class of matrix,
# such as those of BPCells, which is taken to be too large to load.
is_lazy <- function(x) {
  if (is_delayed(x)) {
    # Asking for the type may read the file. If that fails, reading the cells will fail too, with a
    # better message.
    type <- tryCatch(DelayedArray::type(x), error = function(error) "double")
    return(length(dim(x)) == 2 && type %in% plain_types)
  }
  is_other_matrix(x) && !inherits(x, c("SparseArray", "SparseArraySeed"))
}

# Wraps any matrix as a source. `feature_side` is 1 if its features are rows, and 2 if columns. The
# source's `feature_table` has the features' annotations from the matrix's files.
as_source <- function(x, feature_side, arg, call) {
  unwrapped <- if (is_source(x)) x else if (is_delayed(x)) unwrap(x@seed)
  # The files can be read directly only if each submatrix has every feature, exactly once.
  has_all_features <- function(submatrix) {
    from <- submatrix$sides[[feature_side]]$from
    length(from) == unwrapped$dim[feature_side] && !anyDuplicated(from)
  }
  is_plain <- !is.null(unwrapped) && !isTRUE(unwrapped$computed) &&
    all(vapply(unwrapped$submatrices, has_all_features, NA))
  source <- if (is_plain || is_source(x)) unwrapped else whole_source(lazy_storage(x))
  given <- if (is_source(x)) x$dimnames else dimnames(x)
  source$feature_table <- stored_table(unwrapped, feature_side, arg, call)
  source$dimnames <- lapply(1:2, function(side) {
    given[[side]] %||%
      if (side == feature_side) source$feature_table[[1]] else stored_table(unwrapped, side)[[1]]
  })
  source
}

# Translates a DelayedArray's tree of operations on single-cell files into a source, or returns
# NULL. DelayedArray would read those files a hundred times as slowly. If the tree does arithmetic,
# the source is marked `computed`, and is good only for names.
unwrap <- function(node) {
  if (inherits(node, c("H5SparseMatrixSeed", "HDF5ArraySeed"))) {
    storage <- if (length(dim(node)) == 2) seed_storage(node)
    # A dense array is taken to be from a single-cell file only if it has feature annotations.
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

# Applies `change` to every submatrix's mapping of this side.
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
  change_side(source, side, function(mapping) {
    at <- match(index, mapping$to)
    list(side = mapping$side, from = mapping$from[at[!is.na(at)]], to = which(!is.na(at)))
  })
}

permute_source <- function(source, order) {
  turn <- function(submatrix) replace(submatrix, "sides", list(submatrix$sides[order]))
  new_source(lapply(source$submatrices, turn), source$dim[order])
}

# Joins sources along this side, as `rbind()` or `cbind()` would. The result has no dimnames.
bind_sources <- function(sources, side) {
  sizes <- vapply(sources, function(source) source$dim[side], 0)
  moved <- Map(function(source, offset) {
    move <- function(mapping) replace(mapping, "to", list(mapping$to + offset))
    change_side(source, side, move)$submatrices
  }, sources, as.integer(cumsum(sizes) - sizes))
  new_source(do.call(c, unname(moved)), replace(sources[[1]]$dim, side, as.integer(sum(sizes))))
}

# The annotation columns that all of a source's files have for this side, with the names first, or
# NULL. If `arg` is given, joined files whose features are in different orders are refused.
stored_table <- function(source, side, arg = NULL, call = NULL) {
  sides <- lapply(source$submatrices, function(submatrix) submatrix$sides[[side]])
  tables <- Map(function(submatrix, mapping) {
    lapply(file_annotations(submatrix$storage, mapping$side, call), `[`, mapping$from)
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
