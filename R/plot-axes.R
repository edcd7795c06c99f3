#' Plot which features drive each region of a map
#'
#' The cells are cut into regions. In each, arrows show where the strongest features move its cells,
#' on average, when they rise by their standard deviation over all the cells. An arrow's length is
#' relative to its region's longest.
#'
#' @param x The result of [feature_axes()].
#' @param colour A label or a number for each cell. Without, cells are grey.
#' @param regions The number of regions.
#' @param top The number of features to show in each.
#' @param features Names or positions in `x` of the features to choose from; by default all.
#' @inheritParams plot.vptsne
#' @return Invisibly, a data frame with a row per arrow: the `region`, its centre `x` and `y`, the
#'   `feature`, and its movement `dx` and `dy`.
#' @examples
#' axes <- feature_axes(vptsne(iris[1:4], seed = 1), iris[1:4])
#' plot(axes, regions = 4, top = 2)
#' @export
plot.vptsne_axes <- function(x, colour = NULL, regions = 8, top = 3, features = NULL,
                             components = seq_len(min(2, dim(x)[3])), size = NULL, palette = NULL,
                             ...) {
  if (nrow(x) == 0) abort_argument(x, "the axes of at least one cell", FALSE, "x", environment())
  check_whole(regions, min = 1, max = 200)
  check_whole(top, min = 1)
  check_view(components, dim(x)[3], size)
  check_graphics_arguments(...names())
  features <- pick_features(features, colnames(x), seq_len(ncol(x)), environment())
  points <- plane(attr(x, "embedding"), components)
  members <- split(seq_len(nrow(x)), cut_regions(points, regions))
  arrows <- do.call(rbind, Map(function(cells, region) {
    # One cell has no spread to go by.
    spreads <- if (nrow(x) > 1) attr(x, "spreads")[features] else 1
    moves <- unname(cbind(colMeans(x[cells, features, components, drop = FALSE]) * spreads, 0))
    strongest <- utils::head(order(-rowSums(moves^2)), top)
    data.frame(
      region = region, x = mean(points[cells, 1]), y = mean(points[cells, 2]),
      feature = colnames(x)[features[strongest]], dx = moves[strongest, 1], dy = moves[strongest, 2]
    )
  }, unname(members), seq_along(members)))

  if (is.null(colour)) palette <- palette %||% "grey80"
  scale <- colour_scale(colour, nrow(x), palette, NULL)
  scale$colours <- grDevices::adjustcolor(scale$colours, if (is.null(colour)) 1 else 0.5)
  draw_map(points, NULL, scale, "map", size, ..., overlay = function() draw_arrows(arrows))
  invisible(arrows)
}

# Ward's clustering of some of the points, which the rest then join. It needs no random numbers.
cut_regions <- function(points, count) {
  some <- unique(points[utils::head(order(scatter(nrow(points))), 1000), , drop = FALSE])
  if (nrow(some) == 1) {
    return(rep(1, nrow(points)))
  }
  group <- stats::cutree(stats::hclust(stats::dist(some), "ward.D2"), min(count, nrow(some)))
  centres <- rowsum(some, group) / tabulate(group)
  max.col(cbind(points, 1) %*% t(cbind(2 * centres, -rowSums(centres^2))), "first")
}

draw_arrows <- function(arrows) {
  inches <- cbind(arrows$dx, arrows$dy) / rep(graphics::xyinch(), each = nrow(arrows))
  lengths <- pmax(sqrt(rowSums(inches^2)), 1e-300)
  longest <- 0.25 * min(graphics::par("pin")) / sqrt(max(arrows$region, 4))
  reach <- longest * lengths / stats::ave(lengths, arrows$region, FUN = max)
  shown <- lengths > 1e-300 & reach > 0.01
  if (!any(shown)) {
    return(invisible())
  }
  arrows <- arrows[shown, ]
  direction <- inches[shown, , drop = FALSE] / lengths[shown]
  tips <- sweep(direction * reach[shown], 2, graphics::xyinch(), "*") + cbind(arrows$x, arrows$y)
  graphics::arrows(arrows$x, arrows$y, tips[, 1], tips[, 2], length = 0.05, lwd = 1.3, xpd = NA)
  draw_labels(encodeString(arrows$feature), tips, atan2(direction[, 2], direction[, 1]))
}

# Each label goes just past its arrow's tip, or turns about it to cover the fewest earlier ones.
draw_labels <- function(labels, tips, angles, size = 0.7) {
  widths <- graphics::strwidth(labels, cex = size) + graphics::xinch(0.04)
  half <- cbind(widths, 1.5 * graphics::strheight("X", cex = size)) / 2
  centres <- tips
  for (i in seq_along(labels)) {
    turned <- angles[i] + c(0, 1, -1, 2, -2, 3, -3) * pi / 4
    sides <- cbind(cos(turned), sin(turned)) / pmax(abs(cos(turned)), abs(sin(turned)))
    places <- t(tips[i, ] + half[i, ] * t(sides))
    earlier <- seq_len(i - 1)
    near <- function(axis) {
      abs(outer(centres[earlier, axis], places[, axis], "-")) < half[earlier, axis] + half[i, axis]
    }
    centres[i, ] <- places[which.min(colSums(near(1) & near(2))), ]
  }
  graphics::text(centres, labels = labels, cex = size, xpd = NA)
}
