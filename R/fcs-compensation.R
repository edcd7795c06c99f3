# Compensation: undoing the light that each dye spills into the other dyes' detectors.

# The tube with its `unmixing`: the `channels` that spill, and the `inverse` of their spillover.
# `compensate` is as for `read_fcs()`.
with_unmixing <- function(tube, compensate, call) {
  detectors <- tube$channels$detector
  is_own <- isTRUE(compensate)
  is_done <- any(uncompensated_name(detectors) != detectors)
  spillover <- if (!is_own) compensate else if (!is_done) own_spillover(tube, call)
  if (is.null(spillover) || isFALSE(spillover)) {
    return(tube)
  }
  spillover <- as.matrix(spillover)
  fail <- function(cause, detail = NULL) abort_spillover(tube, is_own, cause, detail, call)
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
  if (!is_own || !is_compensated(tube, channels, spillover, call)) {
    tube$unmixing <- list(channels = channels, inverse = inverse)
  }
  tube
}

abort_spillover <- function(tube, is_own, cause, detail, call) {
  cli::cli_abort(c(
    "{if (is_own) 'The spillover matrix of' else '`compensate` for'}
     {examples(basename(tube$path %||% tube$name))} {cause}.",
    i = if (!is.null(detail)) "{detail}",
    i = "Give {.fn read_fcs} a corrected matrix as {.arg compensate}, or {.code FALSE} if the values
         are compensated already."
  ), call = call)
}

# The keyword has the number of channels, their names, and the matrix row by row.
own_spillover <- function(tube, call) {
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

# The standard asks for detectors' names, but some instruments give markers or numbers.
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

# Software that compensates or transforms often leaves the matrix in place, with no mark of that.
# But in raw values, an event that is bright in a dye has at least that dye's spillover in other
# channels.
is_compensated <- function(tube, channels, spillover, call) {
  diag(spillover) <- 0
  pairs <- which(spillover >= 0.03, arr.ind = TRUE)
  if (nrow(pairs) == 0 || tube$events < 200) {
    return(FALSE)
  }
  x <- read_events(tube, glance_rows(tube$events, 4096), channels, 1, call)
  x[!is.finite(x)] <- 0
  # The share of the expected spillover that nine in ten bright events show, if it is above noise.
  shown <- function(dye, other) {
    bright <- x[, dye] >= stats::quantile(x[, dye], 0.95) & x[, dye] > 0
    expected <- spillover[dye, other] * x[bright, dye]
    noise <- diff(stats::quantile(x[, other], c(0.05, 0.25)))
    is_clear <- isTRUE(stats::median(expected) > 3 * noise)
    if (is_clear) stats::quantile(x[bright, other] / expected, 0.1)
  }
  shares <- unlist(Map(shown, pairs[, 1], pairs[, 2]))
  # Far more than is expected says only that the two markers are on the same cells.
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
