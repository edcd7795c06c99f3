# Cells from FCS files or flowCore's objects. Each file or frame is a *tube* (see `open_fcs()`), and
# is one submatrix of a source that is read in blocks. The cells also have a table of their `files`,
# and a reference's have the `instrument`.

is_cytometry <- function(x) {
  is_flow_object(x) || is.character(x) && is.null(dim(x)) && length(fcs_paths(x)) > 0
}

# The `paths` if they are FCS files, the FCS files in a folder if given one, and otherwise NULL.
fcs_paths <- function(paths) {
  ending <- "\\.(fcs|lmd)$"
  if (length(paths) == 1 && isTRUE(dir.exists(paths))) {
    return(sort(dir(paths, ending, full.names = TRUE, ignore.case = TRUE), method = "radix"))
  }
  start <- if (isTRUE(utils::file_test("-f", paths[1])) && file.access(paths[1], 4) == 0) {
    readBin(paths[1], "raw", 3)
  }
  is_named <- any(grepl(ending, utils::head(paths, 1000), ignore.case = TRUE, useBytes = TRUE))
  if (is_named || identical(start, charToRaw("FCS"))) paths
}

open_tubes <- function(x, arg, call) {
  tubes <- if (is_flow_object(x)) {
    flow_tubes(x)
  } else {
    paths <- fcs_paths(x)
    open <- function(path, name) open_fcs(path, name, 1, arg, call)
    unname(Map(open, paths, sample_names(paths)))
  }
  report_datasets(tubes)
  lapply(tubes, with_unmixing, TRUE, call)
}

# A reference's cells. Its features are those asked for, or else the first tube's markers that all
# the tubes have.
cytometry_reference <- function(x, arg, features, call) {
  tubes <- open_tubes(x, arg, call)
  first <- tubes[[1]]
  features <- unique(features)
  columns <- if (is.null(features)) {
    default_channels(first, call)
  } else {
    named_channels(first, features, "features", call)
  }
  wanted <- first$channels[columns, ]
  found <- lapply(tubes, function(tube) match_channels(wanted$name, wanted$detector, tube$channels))
  shared <- !Reduce(`|`, lapply(found, is.na))
  if (is.null(features)) {
    check_shared_markers(tubes, lapply(found, `[`, shared), arg, call)
  } else if (!all(shared)) {
    named_channels(tubes[[which.max(vapply(found, anyNA, NA))]], wanted$name, "features", call)
  }
  cells <- tube_cells(tubes, lapply(found, `[`, shared), wanted$name[shared], arg)
  # Only these channels were read, so `feature_positions()` looks up names or positions in `kept`.
  cells$kept <- features
  with_instrument(cells, describe_instrument(first, columns), wanted$detector[shared])
}

with_instrument <- function(cells, instrument, detectors) {
  cells$aliases <- as_aliases(list(channel = detectors), cells$feature_names)
  cells$instrument <- instrument
  cells$hint <- if (is.null(instrument)) "panel" else "cytometer"
  cells
}

check_shared_markers <- function(tubes, columns, arg, call) {
  dropped <- Map(function(tube, kept) {
    tube$channels$name[setdiff(which(is.na(tube$channels$role)), kept)]
  }, tubes, columns)
  dropped_text <- "{examples(unique(unlist(dropped)), 20)}"
  cure <- "Check that the files have one panel, and that its markers are named alike in all."
  if (length(columns[[1]]) == 0) {
    cli::cli_abort(c(
      paste0("No marker is in all the files of {.arg {arg}}, which have ", dropped_text, "."),
      i = cure
    ), call = call)
  } else if (any(lengths(dropped) > 0)) {
    cli::cli_warn(c(
      paste0("Leaving out markers that some files of {.arg {arg}} lack: ", dropped_text, "."),
      i = cure
    ), class = "vptsne_missing_features")
  }
}

# A query's cells, with each of the model's features that any tube has, under the model's name.
cytometry_query <- function(x, arg, object, call) {
  if (is.null(object$features)) {
    return(cytometry_reference(x, arg, NULL, call))
  }
  tubes <- open_tubes(x, arg, call)
  names <- object$features
  detectors <- object$input$aliases$channel %||% names
  found <- lapply(tubes, function(tube) match_channels(names, detectors, tube$channels))
  report_spellings(tubes, found, names)
  anywhere <- !Reduce(`&`, lapply(found, is.na))
  used <- anywhere & seq_along(names) %in% used_features(object)
  lacking <- lapply(found, function(columns) names[used & is.na(columns)])
  check_tubes_complete(tubes, lacking, sum(used), call)
  # If too many features are missing, other channels are added so that the error can list them.
  others <- if (mean(anywhere) < 1 - max_missing_share) setdiff(tubes[[1]]$channels$name, names)
  others <- setdiff(others, tubes[[1]]$channels$name[found[[1]]])
  columns_of <- function(tube, columns) c(columns[anywhere], match(others, tube$channels$name))
  tube_cells(tubes, Map(columns_of, tubes, found), c(names[anywhere], others), arg)
}

report_spellings <- function(tubes, found, names) {
  pairs <- unique(unlist(Map(function(tube, columns) {
    theirs <- tube$channels$name[columns]
    differs <- which(loose_spelling(theirs) != loose_spelling(names))
    paste(encodeString(theirs, quote = '"'), "as", encodeString(names, quote = '"'))[differs]
  }, tubes, found)))
  if (length(pairs) > 0) {
    cli::cli_inform("Taking {toString(first_of(pairs))}.", class = "vptsne_matched")
  }
}

# `lacking` has for each tube the names of the markers that only other tubes have.
check_tubes_complete <- function(tubes, lacking, count, call) {
  worst <- which.max(lengths(lacking))
  problem <- "{examples(tubes[[worst]]$name)} lacks {examples(lacking[[worst]], 8)}."
  if (length(lacking[[worst]]) > max_missing_share * count) {
    cli::cli_abort(c(
      problem, i = "Its channels are {examples(tubes[[worst]]$channels$name, 80)}.",
      i = "Leave that file out, or name its markers as the reference does."
    ), call = call)
  } else if (length(lacking[[worst]]) > 0) {
    others <- vapply(tubes, `[[`, "", "name")[setdiff(which(lengths(lacking) > 0), worst)]
    cli::cli_warn(c(
      problem, `!` = if (length(others) > 0) "Markers are also absent from {examples(others, 8)}.",
      i = "Each file is read on the markers that it has, so its results are less sure."
    ), class = "vptsne_missing_features")
  }
}

# `columns` has a vector for each tube: each feature's channel, or NA if the tube lacks the feature.
tube_cells <- function(tubes, columns, names, arg) {
  storages <- Map(function(tube, channels) {
    tube$keywords <- NULL
    list(
      kind = "fcs", dim = as.integer(c(tube$events, length(channels))), along = 1, density = 1,
      tube = tube, channels = replace(channels, is.na(channels), 0),
      lacking = which(is.na(channels))
    )
  }, tubes, columns)
  cells <- new_cells(stacked_storages(storages, names), arg, by_cell = FALSE)
  cells$files <- describe_tubes(tubes)
  cells
}

stacked_storages <- function(storages, feature_names) {
  source <- bind_sources(lapply(storages, whole_source), 1)
  replace(source, "dimnames", list(list(NULL, feature_names)))
}

# The cells of the given `files`, which are positions in ascending order. Files without events must
# have been left out of the source, as `ready_cells()` does.
files_cells <- function(cells, files) {
  submatrices <- cells$values$submatrices[cumsum(cells$files$events > 0)[files]]
  source <- stacked_storages(lapply(submatrices, `[[`, "storage"), cells$feature_names)
  replace(cells, c("values", "n_cells", "files"), list(source, source$dim[1], cells$files[files, ]))
}

# Whether `values` has an element or row for each file, rather than for each cell.
is_per_file <- function(values, cells) {
  !is.null(cells$files) && NROW(values) == nrow(cells$files) && NROW(values) != cells$n_cells &&
    (is.atomic(values) || is.data.frame(values))
}

# A stand-in for `cells` with one "cell" per file, so that values per file can be read like values
# per cell. The values may be named by sample, file name or path.
as_one_per_file <- function(cells, values) {
  given <- if (is.data.frame(values)) attr(values, "row.names") else names(values)
  names <- cells$files$name
  for (naming in list(basename(cells$files$path), cells$files$path)) {
    if (setequal(given, naming)) names <- naming
  }
  list(n_cells = length(names), cell_names = names, arg = cells$arg)
}
