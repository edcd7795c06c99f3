# Statistics of a matrix's values, computed by the engine. A *survey* counts over all values, and
# refuses unusable ones. A *summary* has finer statistics of a few hundred cells, which the engine's
# summary.rs defines. Both index features by slot (see `engine_cells()`), of which there are
# `width`. Elsewhere, `inspection` is a survey, a summary and the `kind` of values, joined in one
# list. Its `n_cells` is the number of cells surveyed, `glanced` is the number summarised, and
# `filled` is the share of the summarised values that are not zero.

# The survey of cells that are in memory.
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

# Combines the blocks' surveys into one, which has:
#
# * `detected`: for each slot, the share of cells in which it is not zero;
# * `negative`: the share of the non-zero values that are negative;
# * `whole`: whether all values are whole numbers;
# * `median` and `high`: the 50% and 99% quantiles of the non-zero magnitudes, roughly;
# * `largest` and `location`: the largest magnitude, and a phrase that locates it.
join_surveys <- function(surveys) {
  total <- function(name) Reduce(`+`, lapply(surveys, `[[`, name))
  detected <- as.numeric(total("detected"))
  # Counts of the non-zero values: row i is for binary exponent i - 1024, and the columns are for
  # positive and negative values.
  exponents <- matrix(total("exponents"), ncol = 2)
  # A quantile of the non-zero magnitudes, rounded down to a power of two.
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

# A phrase for messages, such as `NA in cell 3 ("AAAC"), feature 7 ("CD3E")`.
locate <- function(cells, slots, entry) {
  name <- function(at, name) if (is.null(name)) at else paste0(at, " (", examples(name), ")")
  cell <- as.integer(entry$cell + 1)
  feature <- match(entry$slot + 1, slots)
  paste0(
    format(entry$value), " in cell ", name(cells$rows[cell] %||% cell, cells$cell_names[cell]),
    ", feature ", name(feature, cells$feature_names[feature])
  )
}

# Up to `size` of `n` indices, in 16 evenly spaced runs. The spacing covers cells that are sorted,
# and the runs are quick to read from disk.
spaced_rows <- function(n, size = 1024) {
  if (n <= size) {
    return(seq_len(n))
  }
  run <- size %/% 16
  as.integer(outer(seq_len(run), floor(seq(0, n - run, length.out = 16)), "+"))
}

# The summary of the `sampled` cells, which come from `engine_cells()`. `channels` are the slots
# that may be a panel's markers. With a `cofactor`, sizes are also measured after that asinh.
summarise_values <- function(sampled, width, channels, cofactor, threads, call,
                             may_be_logged = TRUE) {
  channels <- if (width <= max_channels) channels
  slots <- if (!is.null(channels)) channels - 1
  question <- list(
    width = width, channels = slots, cofactor = cofactor, may_be_logged = may_be_logged
  )
  summary <- run_engine("summary", list(cells = sampled, question = question), threads, call = call)
  c(summary, list(sampled = sampled, width = width, channels = channels))
}

# The summary's `amounts` (library sizes and related statistics) with the logarithm to this `base`
# undone. A NULL `base` gives those of the values as they are.
amounts_at <- function(inspection, base) {
  Find(function(amounts) identical(amounts$base, base), inspection$amounts)
}

# The summary's `sizes` (peaks, spreads and quantiles) for these channels, after an asinh if there
# is a `cofactor`.
sizes_after <- function(inspection, channels, cofactor, threads, call) {
  if (is.null(cofactor) && identical(channels, inspection$channels)) {
    return(inspection$sizes)
  }
  summarise_values(
    inspection$sampled, inspection$width, channels, cofactor, threads, call, FALSE
  )$transformed
}
