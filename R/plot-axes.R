#' Plot which features drive each region of a map
#'
#' The cells are cut into regions. In each, arrows show where the strongest features move its cells,
#' on average, when they rise by their standard deviation over all the cells. An arrow's length is
#' relative to its region's longest. One whose label would cover another's is left out, so a larger
#' figure shows more.
#'
#' @param x The result of [feature_axes()].
#' @param colour A label or a number for each cell. Without, cells are grey.
#' @param regions The number of regions.
#' @param top The number of features to show in each.
#' @param features Names of the features, or their positions in `x`, to choose from.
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
  if (nrow(x) == 0) cli::cli_abort(c("{.arg x} has no cells.", i = "Find the axes of some."))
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
  scale <- colour_scale(colour, points, palette, NULL)
  scale$colours <- grDevices::adjustcolor(scale$colours, if (is.null(colour)) 1 else 0.5)
  draw_scene(new_scene(points, NULL, scale, size), "map", ..., overlay = function() {
    draw_arrows(arrows)
  })
  invisible(arrows)
}

# Each point's region. Up to 1,000 points are clustered by Ward's method, and every point then joins
# the nearest centre. This needs no random numbers.
cut_regions <- function(points, count) {
  shuffled <- order(golden_sequence(nrow(points)))
  subsample <- unique(points[utils::head(shuffled, 1000), , drop = FALSE])
  if (nrow(subsample) == 1) {
    return(rep(1, nrow(points)))
  }
  group <- stats::cutree(
    stats::hclust(stats::dist(subsample), "ward.D2"), min(count, nrow(subsample))
  )
  centres <- rowsum(subsample, group) / tabulate(group)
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
  direction <- inches / lengths
  tips <- sweep(direction * reach, 2, graphics::xyinch(), "*") + cbind(arrows$x, arrows$y)
  labels <- encodeString(arrows$feature)
  # Longer arrows are labelled first, so each region's longest comes before all shorter ones.
  priority <- intersect(order(-reach), which(shown))
  centres <- place_labels(labels, tips, atan2(direction[, 2], direction[, 1]), priority)
  shown <- !is.na(centres[, 1])
  graphics::arrows(
    arrows$x[shown], arrows$y[shown], tips[shown, 1], tips[shown, 2],
    length = 0.05, lwd = 1.2, col = "grey35", xpd = NA
  )
  graphics::text(centres, labels = labels, cex = label_size, font = 2, xpd = NA)
}

label_size <- 0.65

# The labels' centres, placed in order of `priority`. Each label goes just past its arrow's tip, or
# rotates about the tip until it is clear of the others and inside the frame. A label with no room
# gets NA.
place_labels <- function(labels, tips, angles, priority) {
  widths <- graphics::strwidth(labels, cex = label_size, font = 2) + graphics::xinch(0.04)
  half <- cbind(widths, 1.5 * graphics::strheight("X", cex = label_size)) / 2
  centres <- NA * tips
  for (i in priority) {
    turned <- angles[i] + c(0, 1, -1, 2, -2) * pi / 4
    sides <- cbind(cos(turned), sin(turned)) / pmax(abs(cos(turned)), abs(sin(turned)))
    places <- t(tips[i, ] + half[i, ] * t(sides))
    edges <- range(graphics::par("usr")[1:2]) + c(1, -1) * half[i, 1]
    places[, 1] <- pmin(pmax(places[, 1], edges[1]), edges[2])
    centres[i, ] <- first_clear(places, half[i, ], centres, half)
  }
  centres
}
