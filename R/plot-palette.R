# Muted colours for labels, assigned so that neighbouring clusters differ.

# Up to this many colours are all easy to tell apart, so labels get them in order.
max_fixed_colours <- 12
# With more labels than this, colours repeat.
max_distinct_colours <- 80

# A colour for each level of `labels`.
distinct_colours <- function(labels, points) {
  count <- nlevels(labels)
  if (count <= max_fixed_colours || count > max_distinct_colours) {
    return(rep_len(calm_colours(min(count, max_distinct_colours)), count))
  }
  # There are spare colours, so that the last labels still have a choice.
  colours <- calm_colours(count + 6)
  priority <- order(-tabulate(labels, count))
  colours[unlike_neighbours(priority, nearness(labels, points), likeness(colours))]
}

# `count` colours: seven fixed ones, and then each the furthest in CIELAB from those before. None is
# grey or red, which mark the reference, missing values and novel cells.
calm_colours <- function(count) {
  chosen <- c("#4E79A7", "#F0A04B", "#59A14F", "#B07AA1", "#76B7B2", "#9C755F", "#DCC24F")
  grid <- expand.grid(h = seq(30, 340, 10), c = c(28, 40, 54), l = c(44, 55, 66, 77))
  others <- stats::na.omit(grDevices::hcl(grid$h, grid$c, grid$l, fixup = FALSE))
  spots <- t(in_lab(others))
  gap_to <- function(colour) colSums((spots - c(in_lab(colour)))^2)
  gaps <- Reduce(pmin, lapply(c(chosen, backdrop_colour, missing_colour, flag_colours[2]), gap_to))
  while (length(chosen) < count) {
    chosen <- c(chosen, others[which.max(gaps)])
    gaps <- pmin(gaps, gap_to(chosen[length(chosen)]))
  }
  chosen[seq_len(count)]
}

in_lab <- function(colours) {
  grDevices::convertColor(t(grDevices::col2rgb(colours)) / 255, "sRGB", "Lab")
}

# [colours, colours]: near 1 for a pair that is hard to tell apart.
likeness <- function(colours) {
  exp(-as.matrix(stats::dist(in_lab(colours))) / 15)
}

# [labels, labels]: how much two labels' clusters overlap once blurred, from 0 to 1.
nearness <- function(labels, points) {
  spread <- sqrt(label_densities(labels, points, blur = 2.5))
  crossprod(sweep(spread, 2, pmax(sqrt(colSums(spread^2)), 1e-12), "/"))
}

# The index of each label's colour. In order of `priority`, each label takes a free colour that is
# unlike its neighbours'. Early colours are slightly preferred, since they are the clearest.
unlike_neighbours <- function(priority, near, alike) {
  given <- integer(length(priority))
  for (label in priority) {
    done <- which(given > 0)
    clash <- alike[, given[done], drop = FALSE] %*% near[done, label]
    given[label] <- which.min(replace(clash + 0.003 * seq_along(clash), given, Inf))
  }
  given
}
