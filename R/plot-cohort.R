# A study's pictures: a map for each sample, each sample's shares, and the labels' markers.

max_panels <- 48
max_marker_labels <- 16

# A small map for each level of `groups`, a factor with a value per cell. All the panels have the
# same limits and share one key.
draw_panels <- function(scene, groups, main = NULL, ...) {
  members <- split(seq_along(scene$order), groups[scene$order], drop = TRUE)
  left_out <- length(members) - max_panels
  members <- utils::head(members, max_panels)
  top <- if (is.null(main)) 0.1 else 0.45
  old <- graphics::par(mai = c(0.25, 0.1, top, 0.15 + key_width(scene$scale)))
  on.exit(graphics::par(old))
  # The panels are drawn in a single plot region, so that the figure can itself be part of a layout.
  room <- graphics::par("pin")
  rows <- ceiling(length(members) / seq_along(members))
  sides <- pmin(room[1] / seq_along(members), room[2] / rows)
  across <- which.max(sides)
  down <- rows[across]
  blank_frame(c(0, across), c(0, down), asp = 1, main = main, ...)
  if (left_out > 0) graphics::mtext(paste(left_out, "more are not shown"), 1, cex = key_size)
  corners <- scene_corners(scene)
  spans <- pmax(corners[2, ] - corners[1, ], 1e-12)
  if (!is_flat(scene)) spans[] <- max(spans)
  size <- scene$size %||% clamp(4 * sides[across] / sqrt(max(lengths(members))), 0.15, 0.6)
  drawn <- thinned(list(seq_len(nrow(scene$backdrop))), 3000)[[1]]
  backdrop <- scene$backdrop[drawn, , drop = FALSE]
  names <- plot_text(names(members), 24)
  name_cex <- min(key_size, 0.95 / max(graphics::strwidth(names)))
  for (at in seq_along(members)) {
    origin <- c((at - 1) %% across, down - 1 - (at - 1) %/% across)
    centre <- origin + c(0.5, 0.44)
    place <- function(points) t(0.8 * (t(points) - colMeans(corners)) / spans + centre)
    rows <- scene$order[members[[at]]]
    box <- c(origin + 0.02, origin + 0.98)
    graphics::rect(box[1], box[2], box[3], box[4], border = "grey85")
    draw_points(place(backdrop), backdrop_colour, size)
    draw_points(place(scene$points[rows, , drop = FALSE]), scene$scale$colours[rows], size)
    graphics::text(origin[1] + 0.5, origin[2] + 0.91, names[at], cex = name_cex)
  }
  draw_key(scene$scale)
}

# A row for each kind of cell, with a point for each sample. `groups` has a value per sample.
draw_shares <- function(counts, groups, ...) {
  if (sum(counts) == 0) {
    return(draw_notice("There are no cells.", ...))
  }
  counts <- unclass(counts)[!is.na(groups), , drop = FALSE]
  groups <- droplevels(groups[!is.na(groups)])
  percent <- 100 * counts / pmax(rowSums(counts), 1)
  kinds <- utils::head(order(-colSums(percent)), min(sum(colSums(counts) > 0), max_key_labels))
  names <- plot_text(colnames(counts)[kinds])
  count <- nlevels(groups)
  colours <- c(plain_colour, flag_colours[1])[seq_len(count)]
  if (count > 2) colours <- grDevices::hcl.colors(count, "Dark 3")
  scale <- if (count > 1) label_scale(groups, colours)
  size <- fitting_size(length(kinds))
  left <- max(graphics::strwidth(names, "inches", cex = size), 0) + 0.25
  margins <- c(0.65, left, 0.45, 0.15 + key_width(scale))
  old <- graphics::par(mai = margins, mgp = c(1.8, 0.5, 0), tcl = -0.3)
  on.exit(graphics::par(old))
  widest <- sqrt(max(percent, 1))
  label <- "Percent of each sample's cells (square-root scale)"
  blank_frame(c(-0.03, 1.04) * widest, c(max(length(kinds), 4) + 0.6, 0.4), xlab = label, ...)
  ticks <- if (widest > 3) c(0, 1, 5, 10, 20, 40, 60, 80, 100) else c(0, 0.1, 0.5, 1, 2, 5)
  graphics::abline(v = sqrt(ticks), h = seq_along(kinds) + 0.5, col = "grey92")
  graphics::axis(1, sqrt(ticks), ticks, cex.axis = key_size, col = "grey70")
  graphics::text(-0.03 * widest, seq_along(kinds), names, pos = 2, cex = size, xpd = NA)
  offsets <- 0.7 * ((as.integer(groups) - 0.75 + golden_sequence(length(groups)) / 2) / count - 0.5)
  graphics::points(
    sqrt(percent[, kinds]), outer(offsets, seq_along(kinds), "+"), pch = 16, cex = 1.1 * size,
    col = grDevices::adjustcolor(colours[groups], 0.8)
  )
  draw_key(scale)
}

# A row for each label and a column for each of its markers, with the reference's dot beside the
# query's.
draw_markers <- function(x, ...) {
  markers <- x$markers
  if (NROW(markers) == 0) {
    return(draw_notice("The model has no labels, or they have no markers.", ...))
  }
  found <- x$composition$cells[match(as.character(markers$label), x$composition$kind)]
  labels <- unique(markers$label[order(-found)])
  shown <- utils::head(labels, max_marker_labels)
  markers <- markers[markers$label %in% shown, ]
  row <- match(markers$label, shown)
  column <- stats::ave(row, row, FUN = seq_along)
  genes <- any(!is.na(x$samples$depth))
  means <- cbind(markers$reference, markers$query)
  scale <- evidence_scale(replace(c(means), is.na(means), min(markers$reference)), genes)
  names <- plot_text(shown, 30)
  size <- fitting_size(2 * length(shown))
  left <- max(graphics::strwidth(names, "inches", cex = size)) + 0.2
  old <- graphics::par(mai = c(0.45, left, 0.45, 0.15 + key_width(scale)), mgp = c(0.6, 0, 0))
  on.exit(graphics::par(old))
  left_out <- length(labels) - length(shown)
  label <- "Left: reference; right: query"
  if (left_out > 0) label <- paste0(label, "; ", left_out, " rarer labels left out")
  blank_frame(c(0.5, max(column, 3) + 0.5), c(max(row, 4) + 0.5, 0.5), xlab = label, ...)
  graphics::abline(h = seq_along(shown)[-1] - 0.5, col = "grey92")
  graphics::text(0.5, seq_along(shown), names, pos = 2, cex = size, xpd = NA)
  features <- plot_text(markers$feature, 16)
  name_cex <- min(size, 0.92 / max(graphics::strwidth(features, font = 3)))
  graphics::text(column, row - 0.27, features, cex = name_cex, font = 3)
  radius <- min(abs(c(0.2, 0.25) / graphics::xyinch()), 0.14)
  levels <- if (genes) log1p(means) else means - min(means, 0, na.rm = TRUE)
  has_mean <- !is.na(means)
  across <- outer(column, c(-1.1, 1.1) * graphics::xinch(radius), "+")
  radii <- radius * sqrt(levels / max(levels, 1e-9, na.rm = TRUE))
  draw_dots(
    across[has_mean], rep(row + 0.18, 2)[has_mean], radii[has_mean], scale$colours[has_mean]
  )
  draw_key(scale)
}
