# The names on a map: which clusters get one, and where it goes.

# A row from `name_for()` for each of the commonest labels that forms a cluster. A label that is
# mixed with others throughout, such as a batch, gets no name.
cluster_names <- function(labels, points) {
  counts <- tabulate(labels, nlevels(labels))
  kept <- utils::head(order(-counts), min(sum(counts >= 3), max_key_labels))
  if (length(kept) < 2) {
    return(NULL)
  }
  labels <- factor(as.integer(labels), kept, levels(labels)[kept])
  densities <- label_densities(labels, points, blur = 1)
  squares <- grid_square(points, corners_of(points))
  members <- split(seq_along(labels), labels)
  total_density <- rowSums(densities)
  texts <- plot_text(levels(labels), 30)
  do.call(rbind, lapply(seq_along(members), function(i) {
    rows <- members[[i]]
    overall_share <- length(rows) / sum(counts)
    # Each cell adds 1 to its own square, which is no sign of a cluster.
    others <- pmax(total_density[squares[rows]] - 1, 1e-9)
    local_share <- mean((densities[squares[rows], i] - 1) / others)
    if (local_share > min((1 + overall_share) / 2, 0.15 + 1.5 * overall_share)) {
      cells <- main_cluster(points[rows, , drop = FALSE], densities[squares[rows], i])
      name_for(texts[i], cells, outlined = FALSE)
    }
  }))
}

# A label's main cluster: the points near its densest one, out to 1.5 times the distance that takes
# in 45% of them.
main_cluster <- function(points, density) {
  distances <- sqrt(colSums((t(points) - points[which.max(density), ])^2))
  points[distances <= 1.5 * stats::quantile(distances, 0.45), , drop = FALSE]
}

# One name's row: its `text`, its anchor `x` and `y`, and the half width `dx` and half height `dy`
# of the box around its points.
name_for <- function(text, points, outlined) {
  corners <- corners_of(points)
  centre <- if (outlined) colMeans(corners) else apply(points, 2, stats::median)
  half <- (corners[2, ] - corners[1, ]) / 2
  data.frame(
    text, x = centre[[1]], y = centre[[2]], dx = half[[1]], dy = half[[2]], outlined,
    colour = if (outlined) flag_colours[2] else "grey10"
  )
}

# The scene's names, each with its `centre`. `half` has each text's half width and half height. A
# name that is far from its cluster or outline gets a leader line, `from` the text `to` the cluster;
# otherwise `to` is NA.
placed_names <- function(scene, half, frame) {
  names <- scene$names
  anchors <- cbind(names$x, names$y)
  extents <- cbind(names$dx, names$dy)
  # A name would hide a small or outlined cluster, so it goes beside such a cluster.
  small <- names$outlined | extents[, 1] * extents[, 2] < 1.5 * half[, 1] * half[, 2]
  cells <- scene$points[utils::tail(scene$order, 2000), , drop = FALSE]
  names$centre <- place_names(anchors, half, extents * small, frame, cells)

  names$from <- pmin(pmax(anchors, names$centre - half), names$centre + half)
  # An outline is taken to be an ellipse.
  away <- names$from - anchors
  names$to <- anchors + away * ifelse(names$outlined, pmin(rowSums((away / extents)^2)^-0.5, 1), 0)
  gaps <- abs(names$to - names$from) / half[, 2]
  names$to[which(pmax(gaps[, 1], gaps[, 2]) < ifelse(names$outlined, 0.5, 2.5)), ] <- NA
  names
}

# Like `placed_names()`, with estimated text sizes, for ggplot2 and plotly. `room` is the frame's
# width and height in ems. `tip` is the point that each name refers to, and the attribute `em` is an
# em's width and height in the map's units.
estimated_names <- function(scene, room) {
  corners <- scene_corners(scene)
  em <- 1.15 * pmax(corners[2, ] - corners[1, ], 1e-9) / room
  if (!is_flat(scene)) em[] <- max(em)
  lines <- strsplit(paste0(scene$names$text, " "), "\n", fixed = TRUE)
  widths <- vapply(lines, function(text) max(nchar(text, "width")), 0)
  half <- cbind(0.32 * widths * em[1], (0.2 + 0.64 * lengths(lines)) * em[2])
  frame <- rep(colMeans(corners), each = 2) + outer(c(-0.5, 0.5), em * room)
  names <- placed_names(scene, half, frame)
  names$tip <- ifelse(is.na(names$to), cbind(names$x, names$y), names$to)
  structure(names, em = em)
}

# The names' centres, as [names, 2]. Each name in turn takes the nearest place in the frame that is
# clear of earlier names and of the clusters with non-zero `extents`. The names of those clusters
# also prefer places that hide few `cells`. A name with no room gets NA.
place_names <- function(anchors, half, extents, frame, cells) {
  frame <- apply(frame, 2, sort)
  angles <- c(1, 3, 0, 2, seq(0.5, 3.5), seq(0.25, 3.75, 0.5)) / 2
  sides <- cbind(cospi(angles), sinpi(angles)) / pmax(abs(cospi(angles)), abs(sinpi(angles)))
  # Among many names, one that cannot sit close to its cluster is left to the key.
  steps <- c(0.01, if (nrow(anchors) > 24) 1 else 1:8)
  protected <- which(rowSums(extents) > 0)
  centres <- NA * anchors
  for (i in seq_len(nrow(anchors))) {
    if (any(anchors[i, ] < frame[1, ] | anchors[i, ] > frame[2, ])) next
    ring <- function(step) anchors[i, ] + (extents[i, ] + half[i, ] + step * half[i, 2]) * t(sides)
    places <- do.call(cbind, c(list(anchors[i, ]), lapply(steps, ring)))
    places <- t(pmin(pmax(places, frame[1, ] + half[i, ]), frame[2, ] - half[i, ]))
    hidden <- if (i %in% protected) overlaps(places, half[i, ], cells, 0 * cells) else 0
    # Diagonal places cost more, since they are further from the cluster than those at its sides.
    cost <- c(0, outer(2 * abs(sides[, 1] * sides[, 2]), steps, "+")) + 1.5 * log1p(hidden)
    centres[i, ] <- first_clear(
      places[order(cost), ], half[i, ], rbind(centres, anchors[protected, ]),
      rbind(half, extents[protected, ])
    )
  }
  centres
}

# The first of the `places` where a box overlaps none of the others, or NA.
first_clear <- function(places, half, centres, halves) {
  places[match(0, overlaps(places, half, centres, halves)), ]
}

# For each of the `places`, how many boxes a new box there would overlap. The new box has the half
# sides `half`, and the others have `centres` and `halves`.
overlaps <- function(places, half, centres, halves) {
  near <- function(axis) {
    abs(outer(centres[, axis], places[, axis], "-")) < halves[, axis] + half[axis]
  }
  colSums(near(1) & near(2), na.rm = TRUE)
}
