# Compensation: undoing the light that each dye spills into the other dyes' detectors.

# The tube, with `unmixing` added if it needs compensating: the `channels` that spill, and the
# `inverse` of their spillover matrix. `compensate` is as for `read_fcs()`.
with_unmixing <- function(tube, compensate, call) {
  detectors <- tube$channels$detector
  is_from_file <- isTRUE(compensate)
  is_done <- any(uncompensated_name(detectors) != detectors)
  spillover <- if (!is_from_file) compensate else if (!is_done) file_spillover(tube, call)
  if (is.null(spillover) || isFALSE(spillover)) {
    return(tube)
  }
  spillover <- as.matrix(spillover)
  fail <- function(cause, detail = NULL) abort_spillover(tube, is_from_file, cause, detail, call)
  if (!is.numeric(spillover) || !all(is.finite(spillover)) || nrow(spillover) != ncol(spillover)) {
    fail("is not a square matrix of finite numbers")
  }
  names <- colnames(spillover) %||% rownames(spillover) %||% fail("has no names of channels")
  if (setequal(rownames(spillover), names)) spillover <- spillover[names, , drop = FALSE]
  channels <- spilling_channels(names, tube$channels)
  if (anyNA(channels)) {
    fail(
      paste("names", examples(names[is.na(channels)], 40), "but no channel is called that"),
      paste0("The channels are ", examples(detectors, 80), ".")
    )
  }
  inverse <- tryCatch(unname(solve(spillover)), error = function(error) fail("has no inverse"))
  if (!is_from_file || !is_compensated(tube, channels, spillover, call)) {
    tube$unmixing <- list(channels = channels, inverse = inverse)
  }
  tube
}

abort_spillover <- function(tube, is_from_file, cause, detail, call) {
  cli::cli_abort(c(
    "{if (is_from_file) 'The spillover matrix of' else '`compensate` for'}
     {examples(basename(tube$path %||% tube$name))} {cause}.",
    i = if (!is.null(detail)) "{detail}",
    i = "Give {.fn read_fcs} a corrected matrix as {.arg compensate}, or {.code FALSE} if the values
         are compensated already."
  ), call = call)
}

# The spillover matrix in the tube's keywords, or NULL if there is no spillover. A file's keyword
# lists the number of channels, their names, and the matrix row by row. A flowFrame's may be a
# matrix already.
file_spillover <- function(tube, call) {
  value <- keyword(tube, c("$SPILLOVER", "SPILL", "$SPILL", "SPILLOVER"))
  if (!is.character(value)) {
    return(value)
  }
  fields <- trimws(strsplit(value, ",", fixed = TRUE)[[1]])
  numbers <- suppressWarnings(as.numeric(fields))
  size <- numbers[1]
  # Some instruments list the channels alone when there is no spillover.
  if (isTRUE(length(fields) == 1 + size)) {
    return(NULL)
  }
  if (!are_whole(size, 0, length(fields)) || length(fields) != 1 + size + size^2) {
    abort_spillover(tube, TRUE, "does not have as many entries as it declares", NULL, call)
  }
  spillover <- matrix(utils::tail(numbers, size^2), size, byrow = TRUE)
  if (!identical(spillover, diag(size))) `colnames<-`(spillover, fields[1 + seq_len(size)])
}

# The position of each channel that a spillover matrix names, or NA. The FCS standard asks for
# detectors' names, but some instruments give markers or numbers.
spilling_channels <- function(names, channels) {
  found <- match(names, channels$detector)
  found[duplicated(found)] <- NA
  for (offered in list(channels$detector, channels$name, seq_len(nrow(channels)))) {
    open <- which(is.na(found))
    free <- setdiff(seq_len(nrow(channels)), found)
    found[open] <- free[match(as_column_name(names[open]), as_column_name(paste(offered[free])))]
    found[duplicated(found)] <- NA
  }
  found
}

# Less spillover than this, or fewer events, cannot show whether values are compensated.
min_testable_spillover <- 0.03
min_testable_events <- 200

# Whether the values are already compensated or transformed. Software that does either often leaves
# the matrix in place, with no sign that it was applied. But in raw values, an event that is bright
# in a dye has at least that dye's spillover in other channels.
is_compensated <- function(tube, channels, spillover, call) {
  diag(spillover) <- 0
  pairs <- which(spillover >= min_testable_spillover, arr.ind = TRUE)
  if (nrow(pairs) == 0 || tube$events < min_testable_events) {
    return(FALSE)
  }
  x <- read_events(tube, spaced_rows(tube$events, 4096), channels, 1, call)
  x[!is.finite(x)] <- 0
  # The share of the expected spillover that nine in ten bright events reach: about 1 in raw values
  # and 0 in compensated ones. It is NULL if the expected spillover is lost in the noise.
  observed_share <- function(dye, other) {
    bright <- x[, dye] >= stats::quantile(x[, dye], 0.95) & x[, dye] > 0
    expected <- spillover[dye, other] * x[bright, dye]
    noise <- diff(stats::quantile(x[, other], c(0.05, 0.25)))
    is_clear <- isTRUE(stats::median(expected) > 3 * noise)
    if (is_clear) stats::quantile(x[bright, other] / expected, 0.1)
  }
  shares <- unlist(Map(observed_share, pairs[, 1], pairs[, 2]))
  # A share far above 1 is not counted: it means only that the two markers are on the same cells.
  is_done <- sum(shares < 0.25) > sum(shares > 0.5 & shares < 1.5)
  is_transformed <- max(x) <= max_transformed
  if (is_done && !is_transformed) {
    cli::cli_warn(c(
      "{examples(tube$name)} was not compensated, since its values look compensated already.",
      i = "Cells that are bright in a dye lack that dye's spillover. To apply a matrix all the same,
           give it to {.fn read_fcs} as {.arg compensate}."
    ), class = "vptsne_compensated")
  }
  is_done || is_transformed
}
