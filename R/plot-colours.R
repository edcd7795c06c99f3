# From a value per cell to colours, and the key that explains them.

plain_colour <- "#2B5C8A"
missing_colour <- "grey65"
max_key_labels <- 40

# A list of the cells' `colours`, and the key's `labels`, `swatches`, `title` and kind.
colour_scale <- function(values, points, palette, title, call = caller_env()) {
  n <- nrow(points)
  rgb <- tryCatch(grDevices::col2rgb(palette), error = function(error) NULL)
  if (!is.null(palette) && length(rgb) == 0) {
    abort_argument(palette, "colours", TRUE, "palette", call)
  }
  if (is.null(values)) {
    return(list(colours = rep(palette[1] %||% plain_colour, n)))
  }
  if (!is.atomic(values) || length(values) != n) {
    requirement <- paste("a label or number for each of the", big(n), "cells")
    abort_argument(values, requirement, FALSE, "colour", call)
  }
  cells <- list(n_cells = n, cell_names = rownames(points))
  values <- values[cell_order(names(values), cells, "colour", call)]
  continuous <- is.numeric(values) && any(is.finite(values))
  scale <- if (continuous) number_scale(values, palette, title) else label_scale(values, palette)
  scale$colours[is.na(scale$colours)] <- missing_colour
  c(scale, list(title = title, continuous = continuous))
}

label_scale <- function(values, palette) {
  values <- factor(values)
  swatches <- rep_len(palette %||% distinct_colours(nlevels(values)), nlevels(values))
  named <- levels(values) %in% names(palette)
  swatches[named] <- palette[levels(values)[named]]
  list(
    colours = swatches[values],
    labels = c(levels(values), if (anyNA(values)) "NA"),
    swatches = c(swatches, if (anyNA(values)) missing_colour)
  )
}

distinct_colours <- function(n) {
  # Without the greys, which belong to the reference and to missing values.
  first <- grDevices::palette.colors(palette = "Tableau 10")[1:9]
  more <- grDevices::palette.colors(palette = "Polychrome 36")[-(1:2)]
  unname(c(first, more, grDevices::hcl.colors(max(n - 43, 1), "Dark 3"))[seq_len(max(n, 1))])
}

number_scale <- function(values, palette, title) {
  swatches <- grDevices::colorRampPalette(palette %||% grDevices::hcl.colors(9))(100)
  # Small p-values are the ones of interest.
  logarithmic <- identical(title, "p_value")
  if (logarithmic) values <- log10(values)
  # A few extreme cells would otherwise take up the whole scale.
  finite <- values[is.finite(values)]
  limits <- stats::quantile(finite, c(0.005, 0.995), names = FALSE)
  if (diff(limits) == 0) limits <- range(finite)
  position <- if (diff(limits) > 0) (values - limits[1]) / diff(limits) else 0 * values + 0.5
  ticks <- seq(limits[1], limits[2], length.out = 3)
  list(
    colours = swatches[1 + round(99 * pmin(pmax(position, 0), 1))],
    labels = as.character(signif(if (logarithmic) 10^ticks else ticks, 3)),
    swatches = swatches
  )
}

key_size <- 0.8

key_labels <- function(scale) {
  first_of(encodeString(scale$labels), max_key_labels)
}

# Text shrinks until the key fits the figure's height and 40% of its width.
key_text_size <- function(scale) {
  figure <- graphics::par("fin")
  widest <- max(graphics::strwidth(c(key_labels(scale), scale$title), "inches"))
  lines <- length(key_labels(scale)) + 2
  min(key_size, 0.4 * figure[1] / widest, 0.9 * figure[2] / (lines * graphics::par("csi")))
}

# In inches.
key_width <- function(scale) {
  if (length(scale$labels) == 0) {
    return(0)
  }
  text <- c(key_labels(scale), scale$title)
  0.35 + max(graphics::strwidth(text, "inches", cex = key_text_size(scale)))
}

draw_key <- function(scale) {
  if (length(scale$labels) == 0) {
    return(invisible())
  }
  edge <- graphics::grconvertX(1, "npc", "inches")
  x <- graphics::grconvertX(edge + c(0.02, 0.12, 0.27), "inches")
  y <- function(share) graphics::grconvertY(share, "npc")
  size <- key_text_size(scale)
  if (scale$continuous) {
    steps <- y(seq(0.3, 0.7, length.out = 101))
    graphics::rect(
      x[2], steps[-101], x[3], steps[-1], col = scale$swatches, border = scale$swatches, xpd = NA
    )
    graphics::text(x[3], y(c(0.3, 0.5, 0.7)), scale$labels, pos = 4, cex = size, xpd = NA)
    graphics::text(x[2], y(0.76), scale$title %||% "", adj = 0, cex = size, xpd = NA)
  } else {
    graphics::legend(
      x[1], y(0.5), key_labels(scale),
      col = c(utils::head(scale$swatches, max_key_labels), NA), title = scale$title,
      pch = 16, cex = size, pt.cex = 1.5 * size, yjust = 0.5, bty = "n", xpd = NA
    )
  }
}
