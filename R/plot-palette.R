# Calm colours for labels, given out so that neighbouring clusters differ.

# Up to this many are all far apart, so a label's colour follows from its place in the order alone.
max_fixed_colours <- 12
# Beyond this many, colours repeat.
max_own_colours <- 80

# A colour for each level of `labels`.
distinct_colours <- function(labels, points) {
  count <- nlevels(labels)
  if (count <= max_fixed_colours || count > max_own_colours) {
    return(rep_len(calm_colours(min(count, max_own_colours)), count))
  }
  # With some to spare, so that the last labels still have a choice.
  colours <- calm_colours(count + 6)
  turns <- order(-tabulate(labels, count))
  colours[unlike_neighbours(turns, nearness(labels, points), likeness(colours))]
}

# Each is the furthest in CIELAB from those before. None is grey or red, which mean other things.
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

# [labels, labels]: how far their clusters overlap once blurred, from 0 to 1.
nearness <- function(labels, points) {
  spread <- sqrt(label_densities(labels, points, blur = 2.5))
  crossprod(sweep(spread, 2, pmax(sqrt(colSums(spread^2)), 1e-12), "/"))
}

# Each label in turn takes a free colour that is unlike its neighbours', and among those an early
# one, since the first are the clearest.
unlike_neighbours <- function(turns, near, alike) {
  given <- integer(length(turns))
  for (label in turns) {
    done <- which(given > 0)
    clash <- alike[, given[done], drop = FALSE] %*% near[done, label]
    given[label] <- which.min(replace(clash + 0.003 * seq_along(clash), given, Inf))
  }
  given
}
