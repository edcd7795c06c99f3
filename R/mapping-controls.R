# Samples beside controls from the same lab. What the controls share is that lab's effect, and how
# they vary is the measure of normal. So a label responds where it lies outside the controls' range.

# A label with fewer cells in a sample is not compared there.
min_responding_cells <- 10
# A feature's change counts only beyond this many standard errors, since thousands are looked at.
response_errors <- 3
# A label responds if this many features are left with such a change: a log2 fold for genes, and for
# markers a multiple of the spread within a type. Lowering them reports smaller differences, and
# with a single control more of those between two runs.
response_bars <- list(genes = c(features = 3, change = 0.5), markers = c(features = 1, change = 1))

# Whether each sample is a control. A file's sample may be given by its path or its file's name.
as_controls <- function(control, samples, files, call) {
  if (is.null(control)) {
    return(logical(length(samples)))
  }
  if (!is.atomic(control) || is.logical(control) || length(control) == 0) {
    abort_argument(control, "names of samples", TRUE, "control", call)
  }
  control <- as_sample_names(control, samples, files)
  problem <- if (!all(control %in% samples)) {
    "{.arg control} has {examples(setdiff(control, samples))}, but no sample is called that."
  } else if (all(samples %in% control)) {
    "{.arg control} names every sample, so none is left to compare with them."
  }
  if (!is.null(problem)) {
    cli::cli_abort(c(
      problem, i = "Name some of the samples that {.arg sample} gives: {examples(samples, 12)}."
    ), call = call)
  }
  samples %in% control
}

as_sample_names <- function(given, samples, files) {
  given <- as.character(given)
  paths <- ifelse(file.exists(given), normalizePath(given, mustWork = FALSE), given)
  of_file <- rep(files$name, 2)[match(paths, c(files$path, basename(files$path %||% character())))]
  ifelse(given %in% samples | is.na(of_file %||% NA), given, of_file)
}

# A row for each label that responds in a sample, the largest response of each sample first.
describe_responses <- function(query, samples, is_control, fits, reference) {
  object <- query$object
  names <- object$labels[[1]] %||% type_names(reference, object)
  profiles <- lapply(fits, `[[`, "profiles")
  features <- features_in(profiles)
  of_kind <- function(kind) {
    all <- lapply(profiles, kind_profile, kind, features, object)
    is_seen <- vapply(all, `[[`, 0, "cells") >= min_responding_cells
    normal <- if (any(is_seen & is_control)) normal_range(all[is_seen & is_control], object)
    lapply(if (!is.null(normal)) which(is_seen & !is_control), function(at) {
      response <- find_response(all[[at]], normal, features, object)
      if (!is.null(response)) data.frame(label = names[kind], sample = samples[at], response)
    })
  }
  none <- data.frame(
    label = names[0], sample = character(), cells = integer(), size = numeric(),
    gained = character(), lost = character()
  )
  rows <- if (any(is_control)) unlist(lapply(seq_along(names), of_kind), recursive = FALSE)
  found <- do.call(rbind, c(list(none), rows))
  `rownames<-`(found[order(match(found$sample, samples), -found$size), ], NULL)
}

# A kind's number of `cells` in one sample, and each feature's `mean` and `variance` among them.
# Markers are in units of the spread within a type.
kind_profile <- function(profiles, kind, features, object) {
  at <- match(features, profiles$features)
  states <- object$parameters$states
  units <- if (has_rates(object)) 1 else states$units[match(features, states$features)]
  list(
    cells = profiles$sizes[kind], mean = profiles$means[kind, at] / units,
    variance = profiles$variances[kind, at] / units^2
  )
}

# Genes are compared by their logarithms. One count in 10,000 is added, so that a fold between faint
# rates counts for little.
as_level <- function(mean, object) {
  if (has_rates(object)) log2(1 + mean) else mean
}

# The variance of a level, from that of the mean that it is of.
level_variance <- function(variance, mean, object) {
  if (has_rates(object)) variance / (log(2) * (1 + mean))^2 else variance
}

# The controls' profile, with the variance by which the level of one more would be `off` theirs
# beyond what sampling cells explains. A few controls say little of one feature's variance, so it is
# taken halfway to that of all features.
normal_range <- function(controls, object) {
  each <- function(name) do.call(cbind, lapply(controls, `[[`, name))
  average <- function(values) rowMeans(values, na.rm = TRUE)
  means <- each("mean")
  sampling <- level_variance(t(t(each("variance")) / c(each("cells"))), means, object)
  levels <- as_level(means, object)
  count <- rowSums(!is.na(means))
  squares <- rowSums((levels - average(levels))^2, na.rm = TRUE)
  between <- pmax(squares / pmax(count - 1, 1) - average(sampling), 0)
  between <- (between + mean(between[average(means) != 0], na.rm = TRUE)) / 2
  list(
    cells = length(controls)^2 / sum(1 / each("cells")), mean = average(means),
    variance = average(each("variance")), off = between * (1 + 1 / count)
  )
}

find_response <- function(own, normal, features, object) {
  bar <- response_bars[[if (has_rates(object)) "genes" else "markers"]]
  change <- as_level(own$mean, object) - as_level(normal$mean, object)
  # A gene that a few cells happen to lack shows no variance in them, so the larger one serves both.
  variance <- pmax(own$variance, normal$variance) * (1 / own$cells + 1 / normal$cells)
  variance <- level_variance(variance, (own$mean + normal$mean) / 2, object) + normal$off
  sure <- abs(change) - response_errors * sqrt(variance)
  leading <- which(sure > bar[["change"]])
  leading <- leading[order(-sure[leading])]
  listed <- function(chosen) toString(feature_names_of(object, features[utils::head(chosen, 10)]))
  if (length(leading) >= bar[["features"]]) {
    list(
      cells = as.integer(own$cells), size = mean(abs(change[utils::head(leading, 10)])),
      gained = listed(leading[change[leading] > 0]), lost = listed(leading[change[leading] < 0])
    )
  }
}

# Without labels, a type goes by its number and markers, as in "type 2 (CD20, IgM)".
type_names <- function(reference, object) {
  columns <- marker_columns(reference, TRUE, object)
  markers <- vapply(columns, function(own) {
    toString(feature_names_of(object, reference$features[utils::head(own, 2)]))
  }, "")
  paste0("type ", seq_along(markers), ifelse(nzchar(markers), paste0(" (", markers, ")"), ""))
}
