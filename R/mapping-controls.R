# Compares samples with controls from the same lab. What the controls share is that lab's effect,
# and how they vary is the measure of normal. A label *responds* in a sample if its mean there is
# further from the controls' mean than that variation and the sampling of cells explain.

# A label with fewer cells in a sample is not compared there.
min_responding_cells <- 10
# This many standard errors are taken off each feature's change, since thousands are tested.
response_errors <- 3
# A label responds if this many `features` still exceed this `change`: a log2 fold for genes, and
# for markers a multiple of the spread within a type. Lower thresholds report smaller differences,
# and with a single control also more differences that are only between runs.
response_thresholds <- list(
  genes = c(features = 3, change = 0.5), markers = c(features = 1, change = 1)
)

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

# Replaces any path or file name in `given` with the name of that file's sample.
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
    has_enough <- vapply(all, `[[`, 0, "cells") >= min_responding_cells
    normal <- if (any(has_enough & is_control)) normal_range(all[has_enough & is_control], object)
    lapply(if (!is.null(normal)) which(has_enough & !is_control), function(at) {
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

# For one kind of cell (a label, or a type if there are no labels) in one sample: the number of
# `cells`, and each feature's `mean` and `variance`. Markers are in units of the spread within a
# type.
kind_profile <- function(profiles, kind, features, object) {
  at <- match(features, profiles$features)
  states <- object$parameters$states
  units <- if (has_rates(object)) 1 else states$units[match(features, states$features)]
  list(
    cells = profiles$sizes[kind], mean = profiles$means[kind, at] / units,
    variance = profiles$variances[kind, at] / units^2
  )
}

# The *level* on which means are compared: log2 for genes, and unchanged for markers. One count in
# 10,000 is added, so that a fold between faint genes counts for little.
as_level <- function(mean, object) {
  if (has_rates(object)) log2(1 + mean) else mean
}

# Converts the variance of a mean to the variance of its level, by the delta method.
level_variance <- function(variance, mean, object) {
  if (has_rates(object)) variance / (log(2) * (1 + mean))^2 else variance
}

# The controls' mean profile. `extra_variance` is how much a further control's level would vary
# around it, beyond the sampling of cells. A few controls estimate one feature's variance poorly, so
# it is shrunk halfway to the mean over all features.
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
    variance = average(each("variance")), extra_variance = between * (1 + 1 / count)
  )
}

find_response <- function(profile, normal, features, object) {
  threshold <- response_thresholds[[if (has_rates(object)) "genes" else "markers"]]
  change <- as_level(profile$mean, object) - as_level(normal$mean, object)
  # A gene that a small group happens to lack has no variance there, so the larger of the two
  # variances is used for both groups.
  variance <- pmax(profile$variance, normal$variance) * (1 / profile$cells + 1 / normal$cells)
  variance <- level_variance(variance, (profile$mean + normal$mean) / 2, object) +
    normal$extra_variance
  sure_change <- abs(change) - response_errors * sqrt(variance)
  leading <- which(sure_change > threshold[["change"]])
  leading <- leading[order(-sure_change[leading])]
  listed <- function(chosen) toString(feature_names_of(object, features[utils::head(chosen, 10)]))
  if (length(leading) >= threshold[["features"]]) {
    list(
      cells = as.integer(profile$cells), size = mean(abs(change[utils::head(leading, 10)])),
      gained = listed(leading[change[leading] > 0]), lost = listed(leading[change[leading] < 0])
    )
  }
}

# Without labels, a type goes by its number and markers, as in "type 2 (CD20, IgM)".
type_names <- function(reference, object) {
  columns <- marker_columns(reference, TRUE, object)
  markers <- vapply(columns, function(chosen) {
    toString(feature_names_of(object, reference$features[utils::head(chosen, 2)]))
  }, "")
  paste0("type ", seq_along(markers), ifelse(nzchar(markers), paste0(" (", markers, ")"), ""))
}
