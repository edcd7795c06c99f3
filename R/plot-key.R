# The key beside a map.

max_key_labels <- 40
key_size <- 0.8

key_labels <- function(scale) {
  if (scale$continuous) {
    return(scale$labels)
  }
  left_out <- length(scale$labels) - length(scale$keyed) - (scale$merged %||% 0)
  c(plot_text(scale$labels)[scale$keyed], if (left_out > 0) paste("and", left_out, "rarer"))
}

# The key's text size, which shrinks until the key fits the figure's height and 40% of its width.
key_text_size <- function(scale) {
  figure <- graphics::par("fin")
  widest <- max(graphics::strwidth(c(key_labels(scale), scale$title), "inches"))
  lines <- length(key_labels(scale)) + 2
  min(key_size, 0.4 * figure[1] / widest, 0.9 * figure[2] / (lines * graphics::par("csi")))
}

# The margin that the key needs, in inches.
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
    graphics::text(x[3], y(0.3 + 0.4 * scale$ticks), scale$labels, pos = 4, cex = size, xpd = NA)
    graphics::text(x[2], y(0.76), scale$title %||% "", adj = 0, cex = size, xpd = NA)
  } else {
    graphics::legend(
      x[1], y(0.5), key_labels(scale),
      col = c(scale$swatches[scale$keyed], NA), title = scale$title,
      pch = 19, cex = size, pt.cex = 1.5 * size, yjust = 0.5, bty = "n", xpd = NA
    )
  }
}
