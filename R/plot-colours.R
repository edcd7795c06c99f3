# From a value per cell to colours. A scale is a list of:
#   colours, layers   each cell's colour, and its layer; higher ones are drawn later
#   values            a factor, or each cell's position from 0 to 1 along the swatches
#   swatches, labels  the key's, with `ticks` for the labels' positions if it is `continuous`
#   keyed             for a factor, the positions of the labels that the key has room for
#   merged            if set, how many labels are covered by another's entry in the key
#   unnamed           if set, no names are written on the map's clusters
#   numbers, ends     the numbers given, and those at the key's two ends, as logs if `logged`

plain_colour <- "#2B5C8A"
missing_colour <- "grey65"
artefact_colour <- "black"
backdrop_colour <- "grey88"
# Unflagged cells are `quiet_colour`. The `flag_colours` run from barely to most strongly flagged.
quiet_colour <- "#A5B9CB"
flag_colours <- c("#E8763A", "#C2182B", "#5A0A2A")

colour_scale <- function(values, points, palette, title, call = caller_env()) {
  n <- nrow(points)
  check_palette(palette, call)
  if (is.null(values)) {
    return(list(colours = rep(palette[1] %||% plain_colour, n), layers = rep(0, n)))
  }
  if (!is.atomic(values) || length(values) != n) {
    requirement <- paste("a label or number for each of the", big(n), "cells")
    abort_argument(values, requirement, FALSE, "colour", call)
  }
  cells <- list(n_cells = n, cell_names = rownames(points))
  values <- values[cell_order(names(values), cells, "colour", call)]
  if (is.numeric(values) && any(is.finite(values)) && !identical(title, "population")) {
    scored <- rlang::is_string(title, c("p_value", "log_lik", "novelty", "confidence"))
    return((if (scored) score_scale else value_scale)(values, palette, title))
  }
  flags <- is.logical(values)
  values <- if (flags) factor(values, c(FALSE, TRUE)) else factor(values)
  swatches <- if (flags) c(quiet_colour, flag_colours[2]) else distinct_colours(values, points)
  scale <- label_scale(values, given_swatches(swatches, levels(values), palette), title)
  if (flags) scale[c("layers", "unnamed")] <- list(as.numeric(values %in% TRUE), TRUE)
  scale
}

check_palette <- function(palette, call) {
  rgb <- tryCatch(grDevices::col2rgb(palette), error = function(error) NULL)
  if (!is.null(palette) && length(rgb) == 0) {
    abort_argument(palette, "colours", TRUE, "palette", call)
  }
}

# A palette without names replaces all the swatches. One with names replaces only those labels'
# swatches.
given_swatches <- function(swatches, labels, palette) {
  named <- labels %in% names(palette)
  if (!is.null(palette) && !any(named)) swatches <- rep_len(unname(palette), length(labels))
  replace(swatches, named, palette[labels[named]])
}

label_scale <- function(values, swatches, title = NULL) {
  counts <- c(tabulate(values, nlevels(values)), sum(is.na(values)))
  list(
    colours = replace(swatches[values], is.na(values), missing_colour),
    layers = rare_on_top(values), values = droplevels(values),
    labels = c(levels(values), "NA")[counts > 0],
    swatches = c(swatches, missing_colour)[counts > 0],
    keyed = sort(utils::head(order(-counts[counts > 0]), max_key_labels)),
    title = title, continuous = FALSE
  )
}

# Each cell's drawing layer. Common groups share a layer, so that none hides another. Groups under a
# tenth the size of the largest go on top, the rarest last.
rare_on_top <- function(groups) {
  counts <- tabulate(groups)
  replace(pmax(max(counts) / 10 - counts, 0)[groups], is.na(groups), -1)
}

# A scale for any numbers. The key ends at round numbers, marked "<=" or ">=" if cells lie beyond.
value_scale <- function(values, palette, title) {
  whole <- range(values, finite = TRUE)
  if (diff(whole) == 0) {
    return(number_scale(values, palette, title, whole))
  }
  ticks <- pretty(usual_range(values), 4)
  limits <- c(max(whole[1], min(ticks)), min(whole[2], max(ticks)))
  scale <- with_ticks(number_scale(values, palette, title, limits), ticks)
  ends <- c(1, length(scale$labels))
  scale$labels[ends] <- paste0(ifelse(limits == whole, "", c("<= ", ">= ")), scale$labels[ends])
  scale
}

number_scale <- function(values, palette, title, limits) {
  swatches <- grDevices::colorRampPalette(palette %||% grDevices::hcl.colors(9))(100)
  position <- pmin(pmax(share_of(values, limits), 0), 1)
  scale <- list(
    colours = replace(swatches[1 + round(99 * position)], is.na(position), missing_colour),
    layers = rare_on_top(1 + round(4 * position)), values = position, swatches = swatches,
    limits = limits, numbers = values, ends = limits, logged = FALSE, title = title,
    continuous = TRUE
  )
  with_ticks(scale, if (diff(limits) > 0) pretty(limits, 4) else signif(limits[1], 3))
}

# The range of the central 99% of values. A few extreme cells would otherwise take up the whole
# scale.
usual_range <- function(values) {
  finite <- values[is.finite(values)]
  limits <- stats::quantile(finite, c(0.005, 0.995), names = FALSE)
  if (diff(limits) > 0) limits else range(finite)
}

# Each value's position between the `limits`, which are at 0 and 1.
share_of <- function(values, limits) {
  if (diff(limits) > 0) (values - limits[1]) / diff(limits) else 0 * values + 0.5
}

with_ticks <- function(scale, ticks, transform = identity) {
  at <- share_of(transform(ticks), scale$limits)
  inside <- at > -1e-9 & at < 1 + 1e-9
  labels <- format(ticks[inside], trim = TRUE, drop0trailing = TRUE, scientific = 4)
  replace(scale, c("ticks", "labels"), list(pmin(pmax(at[inside], 0), 1), labels))
}

# A scale for the score named by `title`. Ordinary cells are pale, and doubtful ones are drawn over
# them, the most doubtful last.
score_scale <- function(values, palette, title) {
  doubt <- switch(title, p_value = function(p) -log10(p), novelty = identity, `-`)
  alpha <- formals(score_cells)$alpha
  threshold <- switch(title, p_value = doubt(alpha), novelty = 1)
  doubts <- doubt(values)
  limits <- usual_range(doubts)
  if (!is.null(threshold)) limits <- range(0, limits[2], 1.6 * threshold)
  shades <- c(quiet_colour, quiet_colour, flag_colours)
  scale <- number_scale(doubts, palette %||% shades, title, limits)
  if (!is.null(threshold) && is.null(palette)) {
    quiet <- round(100 * share_of(threshold, limits))
    warm <- grDevices::colorRampPalette(flag_colours)(100 - quiet)
    scale$swatches <- c(rep(quiet_colour, quiet), warm)
    # The threshold falls inside a swatch, so cells are compared with it directly.
    shade <- ifelse(doubts > threshold, pmax(1 + round(99 * scale$values), quiet + 1), 1)
    scale$colours[!is.na(shade)] <- scale$swatches[shade[!is.na(shade)]]
  }
  scale$layers <- replace(doubts, is.na(doubts), -Inf)
  ends <- if (title == "novelty") limits else -limits
  scale[c("numbers", "ends", "logged")] <- list(values, ends, title == "p_value")
  ticks <- if (title == "p_value") c(1, alpha, 10^-(2:6)) else pretty(doubt(limits), 4)
  with_ticks(scale, ticks, doubt)
}
