#' Read a cytometer's file
#'
#' Reads list-mode FCS 2.0 to 3.2, and Beckman Coulter's `.lmd`. Every function that takes cells
#' also takes such files' paths, and reads them in blocks with these defaults. So this is only for
#' those who want the matrix, their own compensation or another data set.
#'
#' @section Channels:
#' A channel is named by its marker (`$PnS`), or else by its detector (`$PnN`). `"markers"` leaves
#' out time, scatter, pulse shapes, barcodes, beads, DNA, viability, empty channels and the results
#' of earlier analyses, and a message lists them.
#'
#' @section Compensation:
#' The file's `$SPILLOVER`, `SPILL` or `$SPILL` matrix is applied, unless that has been done: if its
#' channels are named like `Comp-FITC-A`, or, with a warning, if its values show none of that
#' spillover. A matrix that you give is always applied.
#'
#' @param path The path of one file.
#' @param channels `"markers"`, `"all"` in the file's order, or names of markers or detectors.
#' @param compensate `TRUE` to apply the file's own spillover matrix if it has one, `FALSE` for
#'   none, or a square spillover matrix. Its column names are channels, and row `i` has the shares
#'   of channel `i`'s dye that each channel sees.
#' @param dataset Which of the file's data sets to read.
#' @return A matrix with a row per event and a column per channel. Values are scaled by `$PnE` and
#'   `$PnG`, and are neither transformed nor clipped. The attribute `keywords` is a named list of
#'   the file's keywords.
#' @seealso [write_fcs()], and `vignette("cytometry", "vptsne")`.
#' @examples
#' x <- read_fcs(system.file("extdata", "simulated", "healthy.fcs", package = "vptsne"))
#' head(x)
#' attr(x, "keywords")[["$CYT"]]
#' @export
read_fcs <- function(path, channels = "markers", compensate = TRUE, dataset = 1) {
  call <- environment()
  rlang::check_required(path)
  if (!rlang::is_string(path)) abort_argument(path, "the path of one file", FALSE, "path", call)
  if (!is.character(channels) || length(channels) == 0 || anyNA(channels)) {
    abort_argument(channels, '"markers", "all" or names of channels', FALSE, "channels", call)
  }
  if (!is.matrix(compensate) && !is.data.frame(compensate) && !rlang::is_bool(compensate)) {
    abort_argument(compensate, "TRUE, FALSE or a spillover matrix", FALSE, "compensate", call)
  }
  is_chosen <- !missing(dataset)
  check_whole(dataset, min = 1)
  tube <- open_fcs(path, sample_names(path), dataset, "path", call)
  if (!is_chosen) report_datasets(list(tube))
  tube <- with_unmixing(tube, compensate, call)
  columns <- if (identical(channels, "all")) {
    seq_len(nrow(tube$channels))
  } else if (identical(channels, "markers")) {
    default_channels(tube, call)
  } else {
    named_channels(tube, channels, "channels", call)
  }
  cure <- "Read fewer `channels`, or pass the path itself to other functions"
  check_memory(8 * tube$events * length(columns), "The matrix", cure, call)
  structure(
    read_events(tube, NULL, columns, resolve_threads(NULL), call),
    dimnames = list(NULL, tube$channels$name[columns]), keywords = tube$keywords,
    fcs = list(
      files = describe_tubes(list(tube)), instrument = describe_instrument(tube, columns),
      detectors = tube$channels$detector[columns]
    )
  )
}

# A *tube* is one acquisition, from a file or a flowFrame. It has a sample's `name`, a number of
# `events`, `keywords`, a table of `channels`, and either a `path` and `dataset` or its `values`.
# The table's `tops` are the highest intensities that the channels can record, or 0 if unknown.
open_fcs <- function(path, name, dataset, arg, call) {
  if (!isTRUE(file.exists(path)) || dir.exists(path)) {
    cli::cli_abort(c(
      "The file {examples(path)} in {.arg {arg}} does not exist.",
      i = "Check the path, which starts from {.path {getwd()}} unless it is absolute."
    ), call = call)
  }
  path <- enc2utf8(normalizePath(path))
  header <- run_engine("fcs_header", list(file = path, dataset = dataset), 1, call = call)
  if (header$events > .Machine$integer.max) abort_unreadable(path, "it has over 2^31 events", call)
  if (header$undeclared > 0) {
    cli::cli_warn(c(
      "{examples(path)} has room for {count_of(header$undeclared, 'event')} more than the
       {big(header$events)} that it declares. Only those were read.",
      i = "That is often padding. If the values look wrong, export the file again."
    ))
  }
  keywords <- as.list(stats::setNames(header$values, header$names))
  each <- function(suffix) {
    header$values[match(paste0("$P", seq_along(header$tops), suffix), header$names)]
  }
  channels <- describe_channels(each("N"), each("S"), header$logarithmic)
  c(list(
    name = name, path = path, dataset = dataset, keywords = keywords,
    channels = cbind(channels, header[c("tops", "logarithmic")])
  ), header[c("events", "datasets")])
}

report_datasets <- function(tubes) {
  several <- Filter(function(tube) isTRUE(tube$datasets > 1), tubes)
  if (length(several) > 0) {
    cli::cli_inform(c(
      "Reading the first of {several[[1]]$datasets} data sets in
       {examples(basename(vapply(several, `[[`, '', 'path')))}.",
      i = "For another, use {.code read_fcs(dataset = )}."
    ), class = "vptsne_datasets")
  }
}

# Compensated intensities, as [events, columns]. `rows` must be in ascending order, or NULL for all.
# Where `columns` has 0, the result has a column of zeros.
read_events <- function(tube, rows, columns, threads, call) {
  spilling <- as.integer(tube$unmixing$channels)
  if (is.null(tube$path)) {
    values <- tube$values[rows %||% TRUE, , drop = FALSE]
    if (length(spilling) > 0) values[, spilling] <- values[, spilling] %*% tube$unmixing$inverse
    return(unname(cbind(0, values)[, columns + 1, drop = FALSE]))
  }
  selection <- list(
    columns = columns, rows = rows, spilling = spilling, inverse = as.double(tube$unmixing$inverse)
  )
  count <- if (is.null(rows)) tube$events else length(rows)
  out <- .Call(wrap__blank_matrix, count, length(columns))
  arguments <- list(file = tube$path, dataset = tube$dataset, selection = selection, out = out)
  run_engine("read_fcs", arguments, threads, call = call)
  out
}

# The value of the first of these keywords that the tube has and that is not empty, or NULL.
keyword <- function(tube, names) {
  found <- tube$keywords[stats::na.omit(match(names, toupper(names(tube$keywords))))]
  Find(function(value) length(value) > 0 && !identical(value, ""), found)
}

# A sample name for each path: its name in `paths`, or else the file's name without its extension.
# Repeated file names get their folder's name in front.
sample_names <- function(paths) {
  stems <- sub("\\.(fcs|lmd)$", "", basename(paths), ignore.case = TRUE)
  repeated <- stems %in% stems[duplicated(stems)]
  stems[repeated] <- paste(basename(dirname(paths)), stems, sep = "_")[repeated]
  given <- rlang::names2(paths)
  make.unique(ifelse(nzchar(given), given, stems))
}

# A row per tube, which a mapping keeps so that `write_fcs()` can find and verify the files.
describe_tubes <- function(tubes) {
  field <- function(name, none) vapply(tubes, function(tube) tube[[name]] %||% none, none)
  checksum_of <- function(tube) data_checksum(charToRaw(toString(tube$keywords)))
  data.frame(
    name = field("name", ""), path = field("path", NA_character_), dataset = field("dataset", 1),
    events = field("events", 0), checksum = vapply(tubes, checksum_of, "")
  )
}

## flowCore's objects are read by their slots, so none of its functions is needed.

is_flow_object <- function(x) {
  isS4(x) && class(x)[1] %in% c("flowFrame", "flowSet")
}

flow_tubes <- function(x) {
  if (class(x)[1] == "flowFrame") {
    return(list(frame_tube(x, "sample")))
  }
  names <- rownames(x@phenoData@data)
  unname(Map(frame_tube, mget(names, x@frames), names))
}

frame_tube <- function(frame, name) {
  parameters <- frame@parameters@data
  channels <- describe_channels(colnames(frame@exprs), as.character(parameters$desc))
  channels$tops <- as.numeric(parameters$maxRange %||% 0)
  list(
    name = name, values = frame@exprs, events = as.numeric(nrow(frame@exprs)),
    keywords = frame@description, channels = channels
  )
}
