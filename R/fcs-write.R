#' Write mapped cytometry files
#'
#' Writes each file of a mapping again as FCS 3.1, for FlowJo, Cytobank and the like. It has the
#' original events and keywords, and these further channels:
#'
#' * `VPTSNE_1`, `VPTSNE_2`: the map's axes.
#' * `VPTSNE_label`: the number of the cell's label, or 0 for none. The names are in that order in
#'   the keyword `VPTSNE_LABELS`, and in `vptsne_labels.csv` beside the files.
#' * `VPTSNE_confidence`, `VPTSNE_novelty`: as in [map_sample()].
#' * `VPTSNE_population`: the cell's novel population, or 0 for none.
#'
#' The events are not compensated, and keep their spillover matrix. They are written as
#' floating-point numbers, so a logarithmic amplifier's channel numbers become intensities.
#'
#' @param mapped A result of [map_sample()] for FCS files, which must still be in place.
#' @param folder Where to write. It is created if need be. Each file is named after its sample. An
#'   input is never overwritten, and neither is any FCS file that this function did not write.
#' @return The paths of the FCS files, invisibly.
#' @seealso [read_fcs()], and `vignette("cytometry", "vptsne")`.
#' @examples
#' files <- system.file("extdata", "simulated", package = "vptsne")
#' fit <- vptsne(file.path(files, "healthy.fcs"), seed = 1)
#' mapped <- map_sample(fit, file.path(files, "patient_1.fcs"))
#' written <- write_fcs(mapped, tempfile())
#' head(read_fcs(written, channels = "all"))
#' @export
write_fcs <- function(mapped, folder) {
  call <- environment()
  if (!inherits(mapped, "vptsne_mapping")) {
    abort_argument(mapped, "a result of `map_sample()`", FALSE, "mapped", call)
  }
  check_string(folder)
  files <- mapped$files
  if (is.null(files) || anyNA(files$path) || sum(files$events) != nrow(mapped$cells)) {
    cli::cli_abort(c(
      "{.arg mapped} is not of whole FCS files, so there are no events to write again.",
      i = "Give {.fn map_sample} the files' paths."
    ), call = call)
  }
  tubes <- lapply(seq_len(nrow(files)), function(at) reopen_tube(files[at, ], call))
  targets <- fcs_targets(files, folder, call)
  labels <- levels(mapped$reference_labels)
  before <- cumsum(files$events) - files$events
  with_progress(seq_along(tubes), "Writing files", function(at) {
    added <- result_channels(mapped, before[at] + seq_len(files$events[at]), labels)
    write_tube(tubes[[at]], added, labels, targets[at], call)
  })
  if (length(labels) > 0) {
    lines <- c("number,label", paste0(seq_along(labels), ",", csv_field(labels)))
    writeLines(enc2utf8(lines), file.path(folder, "vptsne_labels.csv"), useBytes = TRUE)
  }
  invisible(targets)
}

reopen_tube <- function(file, call) {
  tube <- suppressWarnings(open_fcs(file$path, file$name, file$dataset, "mapped", call))
  if (describe_tubes(list(tube))$checksum != file$checksum) {
    abort_unreadable(file$path, "it has changed since it was mapped", call)
  }
  tube
}

# Creates the folder, and returns the paths to write in it. It refuses to overwrite an original.
fcs_targets <- function(files, folder, call) {
  dir.create(folder, showWarnings = FALSE, recursive = TRUE)
  if (!dir.exists(folder) || file.access(folder, 2) != 0) {
    cli::cli_abort(c(
      "{.arg folder} {examples(folder)} cannot be written to.", i = "Choose another folder."
    ), call = call)
  }
  names <- gsub('[/\\\\:*?"<>|]', "_", files$name)
  # Some file systems ignore case.
  repeated <- duplicated(tolower(names))
  names[repeated] <- paste0(names, "_", seq_along(names))[repeated]
  targets <- file.path(sub("(.)/+$", "\\1", folder), paste0(names, ".fcs"))
  is_ours <- function(path) {
    tube <- tryCatch(open_fcs(path, "", 1, "", NULL), condition = function(condition) NULL)
    !is.null(tube$keywords[["VPTSNE_VERSION"]])
  }
  taken <- Filter(function(path) {
    file.exists(path) && (normalizePath(path) %in% normalizePath(files$path) || !is_ours(path))
  }, targets)
  if (length(taken) > 0) {
    cli::cli_abort(c(
      "Writing to {.arg folder} would overwrite an input or another original: {examples(taken)}.",
      i = "Nothing was written. Choose a new folder."
    ), call = call)
  }
  targets
}

result_channels <- function(mapped, rows, labels) {
  cells <- lapply(mapped$cells[c("label", "confidence", "novelty", "population")], `[`, rows)
  cells$label <- match(as.character(cells$label), labels)
  names(cells) <- paste0("VPTSNE_", names(cells))
  added <- cbind(mapped$embedding[rows, , drop = FALSE], do.call(cbind, cells))
  replace(added, is.na(added), 0)
}

csv_field <- function(text) {
  ifelse(grepl('[",\n]', text), paste0('"', gsub('"', '""', text, fixed = TRUE), '"'), text)
}

# Writes to a temporary file and renames it, so that `target` is never left half written.
write_tube <- function(tube, added, labels, target, call) {
  # The results of an earlier mapping are replaced.
  kept <- max(which(!startsWith(tube$channels$detector, "VPTSNE_")), 0)
  keywords <- copied_keywords(tube, kept, added)
  keywords$VPTSNE_LABELS <- if (length(labels) > 0) paste(csv_field(labels), collapse = ",")
  partial <- tempfile("partial", normalizePath(dirname(target)))
  on.exit(unlink(partial))
  copy <- list(
    target = enc2utf8(partial), kept = kept, names = as.list(names(keywords)),
    values = as.list(enc2utf8(unlist(keywords, use.names = FALSE)))
  )
  cells <- engine_cells(new_cells(added, "mapped", by_cell = FALSE))
  arguments <- list(file = tube$path, dataset = tube$dataset, copy = copy, cells = cells)
  failure <- run_engine("write_fcs", arguments, 1, call = call)$failure
  if (!is.null(failure) || !suppressWarnings(file.rename(partial, target))) {
    cli::cli_abort(c(
      "{examples(target)} could not be written: {failure %||% 'it could not be replaced'}.",
      i = "Check that the disk has room, and that no other program has the file open."
    ), call = call)
  }
}

# The keywords for the tube's first `kept` channels and the `added` ones. Keywords that describe how
# the events are stored are left out, since the engine writes them.
copied_keywords <- function(tube, kept, added) {
  names <- names(tube$keywords)
  layout <- paste0(
    "^\\$((BEGIN|END)(DATA|STEXT|ANALYSIS)|NEXTDATA|BYTEORD|MODE|PAR|TOT|P[0-9]+B|.*DATATYPE)$"
  )
  channel <- suppressWarnings(as.numeric(sub("^\\$P([0-9]+)[A-Z]+$", "\\1", names)))
  is_dropped <- startsWith(names, "$P") & !is.na(channel) & channel > kept
  keywords <- tube$keywords[!grepl(layout, names) & !is_dropped]
  set <- function(channels, suffix, values) {
    replace(keywords, paste0("$P", channels, suffix, recycle0 = TRUE), as.list(values))
  }
  whole <- function(numbers) format(ceiling(numbers), scientific = FALSE, trim = TRUE)
  original <- tube$channels[seq_len(kept), ]
  logged <- which(original$logarithmic)
  new <- kept + seq_len(ncol(added))
  keywords <- set(seq_len(max(new)), "E", "0,0")
  keywords <- set(seq_len(max(new)), "N", c(original$detector, colnames(added)))
  keywords <- set(new, "S", colnames(added))
  keywords <- set(logged, "G", rep("1", length(logged)))
  tops <- apply(rbind(abs(added), 0), 2, max) + 1
  keywords <- set(c(logged, new), "R", whole(c(original$tops[logged], tops)))
  version <- getNamespaceVersion("vptsne")[[1]]
  replace(keywords, c("$ORIGINALITY", "VPTSNE_VERSION"), list("Appended", version))
}
