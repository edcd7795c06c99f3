# What the engine sees of a matrix's values. A *survey* counts all of them, and refuses unusable
# ones. A *summary* has the statistics of a few hundred cells; `summary.rs` defines them. Both see
# features by slot, of which there are `width`.

# For cells in memory.
survey_cells <- function(cells, slots, width, threads, call = caller_env()) {
  join_surveys(list(survey_block(cells, slots, width, threads, call)))
}

survey_block <- function(block, slots, width, threads, call) {
  arguments <- list(cells = engine_cells(block, slots), width = width)
  survey <- run_engine("survey", arguments, threads, call = call)
  extreme <- survey$extreme$value %||% 0
  location <- if (extreme != 0 || is.na(extreme)) locate(block, slots, survey$extreme)
  # Beyond this, squares would overflow.
  if (is.na(extreme) || abs(extreme) > 1e100) {
    cli::cli_abort(c(
      "{.arg {block$arg}} has {location}.",
      i = "Values must be finite, present and below 1e100. Replace such values or remove their
           cells; no cell is dropped for you."
    ), call = call)
  }
  c(survey, list(largest = abs(extreme), location = location, n_cells = block$n_cells))
}

join_surveys <- function(surveys) {
  total <- function(name) Reduce(`+`, lapply(surveys, `[[`, name))
  detected <- as.numeric(total("detected"))
  exponents <- matrix(total("exponents"), ncol = 2)
  # This quantile of the non-zero magnitudes, rounded down to a power of two.
  magnitude <- function(quantile) {
    reached <- cumsum(rowSums(exponents)) >= max(floor(quantile * sum(detected)), 1)
    exponent <- match(TRUE, reached, nomatch = 1)
    if (exponent == 1) 0 else 2^(exponent - 1024)
  }
  extreme <- surveys[[which.max(vapply(surveys, `[[`, 0, "largest"))]]
  c(list(
    n_cells = total("n_cells"),
    detected = detected / max(total("n_cells"), 1),
    negative = sum(exponents[, 2]) / max(sum(detected), 1),
    whole = all(vapply(surveys, `[[`, NA, "is_whole")),
    median = magnitude(0.5),
    high = magnitude(0.99)
  ), extreme[c("largest", "location")])
}

locate <- function(cells, slots, entry) {
  name <- function(at, name) if (is.null(name)) at else paste0(at, " (", examples(name), ")")
  cell <- as.integer(entry$cell + 1)
  feature <- match(entry$slot + 1, slots)
  paste0(
    format(entry$value), " in cell ", name(cells$rows[cell] %||% cell, cells$cell_names[cell]),
    ", feature ", name(feature, cells$feature_names[feature])
  )
}

# Up to `size` of `n` positions, in 16 runs: spread out in case the cells are sorted, and yet quick
# to read from disk.
glance_rows <- function(n, size = 1024) {
  if (n <= size) {
    return(seq_len(n))
  }
  run <- size %/% 16
  as.integer(outer(seq_len(run), floor(seq(0, n - run, length.out = 16)), "+"))
}

# `lent` is as from `engine_cells()`, and `channels` are the slots that may be a panel's markers.
summarise_values <- function(lent, width, channels, cofactor, threads, call, may_be_logged = TRUE) {
  channels <- if (width <= max_channels) channels
  slots <- if (!is.null(channels)) channels - 1
  question <- list(
    width = width, channels = slots, cofactor = cofactor, may_be_logged = may_be_logged
  )
  summary <- run_engine("summary", list(cells = lent, question = question), threads, call = call)
  c(summary, list(lent = lent, width = width, channels = channels))
}

# The summary's amounts once the logarithm to this `base`, if any, is undone.
amounts_at <- function(seen, base) {
  Find(function(amounts) identical(amounts$base, base), seen$amounts)
}

# The summary's sizes for these channels, after any asinh.
sizes_after <- function(seen, channels, cofactor, threads, call) {
  if (is.null(cofactor) && identical(channels, seen$channels)) {
    return(seen$sizes)
  }
  summarise_values(seen$lent, seen$width, channels, cofactor, threads, call, FALSE)$transformed
}
