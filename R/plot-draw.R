# Draws a scene (see plot-scene.R) with base graphics.

name_size <- 0.72

draw_scene <- function(scene, type, ..., overlay = NULL) {
  old <- graphics::par(
    mai = c(0.45, 0.45, 0.45, 0.15 + key_width(scene$scale)), mgp = c(0.6, 0, 0)
  )
  on.exit(graphics::par(old))
  draw_frame(scene, ...)
  draw <- switch(type, map = draw_points, density = draw_density)
  if (!is.null(scene$backdrop)) {
    draw(scene$backdrop, rep(backdrop_colour, nrow(scene$backdrop)), scene$size)
  }
  draw(scene$points[scene$order, , drop = FALSE], scene$scale$colours[scene$order], scene$size)
  for (outline in scene$outlines) graphics::polygon(outline, border = flag_colours[2], lwd = 1.2)
  if (!is.null(scene$names)) draw_names(scene)
  if (!is.null(overlay)) overlay()
  draw_key(scene$scale)
}

draw_frame <- function(scene, ...) {
  axes <- colnames(scene$points)
  frame <- list(
    x = scene_corners(scene), type = "n", xaxt = "n", yaxt = "n", fg = "grey70",
    asp = if (is_flat(scene)) NA else 1, xlab = axes[1], ylab = axes[2], cex.lab = key_size,
    col.lab = "grey35"
  )
  do.call(graphics::plot.default, utils::modifyList(frame, list(...)))
}

draw_points <- function(points, colours, size) {
  # Bitmap devices antialias only points with a border (shape 19), which are slow to draw in bulk.
  shape <- if (nrow(points) > 10000) 16 else 19
  graphics::points(points, pch = shape, lwd = 0.3, col = colours, cex = point_size(points, size))
}

draw_names <- function(scene) {
  measure <- function(side) vapply(scene$names$text, side, 0, cex = name_size, font = 2)
  sides <- abs(cbind(measure(graphics::strwidth), measure(graphics::strheight)))
  half <- sweep(sides, 2, abs(graphics::xyinch(0.06)), "+") / 2
  names <- placed_names(scene, half, matrix(graphics::par("usr"), 2))
  graphics::segments(names$from[, 1], names$from[, 2], names$to[, 1], names$to[, 2], col = "grey45")
  boxes <- cbind(names$centre - half, names$centre + half)
  graphics::rect(boxes[, 1], boxes[, 2], boxes[, 3], boxes[, 4], col = "#FFFFFFB0", border = NA)
  graphics::text(names$centre, labels = names$text, cex = name_size, font = 2, col = names$colour)
}
