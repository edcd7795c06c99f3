# The names on a map: which clusters get one, and where it goes.

# Where the largest labels' names belong. One that is mixed with others throughout, such as a
# batch, gets none.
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
  crowds <- rowSums(densities)
  texts <- plot_text(levels(labels), 30)
  do.call(rbind, lapply(seq_along(members), function(i) {
    own <- members[[i]]
    usual <- length(own) / sum(counts)
    # Each cell adds 1 to its own square, which is no sign of a cluster.
    others <- pmax(crowds[squares[own]] - 1, 1e-9)
    around <- mean((densities[squares[own], i] - 1) / others)
    if (around > min((1 + usual) / 2, 0.15 + 1.5 * usual)) {
      cells <- main_cluster(points[own, , drop = FALSE], densities[squares[own], i])
      name_for(texts[i], cells, outlined = FALSE)
    }
  }))
}

# The points around the densest, as far as half of all reach and then half as far again.
main_cluster <- function(points, density) {
  distances <- sqrt(colSums((t(points) - points[which.max(density), ])^2))
  points[distances <= 1.5 * stats::quantile(distances, 0.45), , drop = FALSE]
}

# With the half sides of the box that the points take up.
name_for <- function(text, points, outlined) {
  corners <- corners_of(points)
  centre <- if (outlined) colMeans(corners) else apply(points, 2, stats::median)
  half <- (corners[2, ] - corners[1, ]) / 2
  data.frame(
    text, x = centre[[1]], y = centre[[2]], dx = half[[1]], dy = half[[2]], outlined,
    colour = if (outlined) flag_colours[2] else "grey10"
  )
}

# The scene's names, for text of these `half` sides, each with its `centre`. A line leads `from` one
# that is not plainly on its cluster or outline `to` that.
placed_names <- function(scene, half, frame) {
  names <- scene$names
  anchors <- cbind(names$x, names$y)
  extents <- cbind(names$dx, names$dy)
  # A name would hide a small cluster, so it goes beside one.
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

# The same where text cannot be measured, for a frame with this much `room` in ems. A name belongs
# to its `tip`, and the attribute `em` is in the map's units.
estimated_names <- function(scene, room) {
  corners <- scene_corners(scene)
  em <- 1.15 * pmax(corners[2, ] - corners[1, ], 1e-9) / room
  if (!is_flat(scene)) em[] <- max(em)
  lines <- strsplit(paste0(scene$names$text, " "), "\n", fixed = TRUE)
  widths <- vapply(lines, function(own) max(nchar(own, "width")), 0)
  half <- cbind(0.32 * widths * em[1], (0.2 + 0.64 * lengths(lines)) * em[2])
  frame <- rep(colMeans(corners), each = 2) + outer(c(-0.5, 0.5), em * room)
  names <- placed_names(scene, half, frame)
  names$tip <- ifelse(is.na(names$to), cbind(names$x, names$y), names$to)
  structure(names, em = em)
}

# Each name in turn takes a place in the frame that is clear of the names before it, and of the
# clusters with `extents`: a near one, and for those clusters one that hides few `cells`. Where
# there is none, its centre is NA.
place_names <- function(anchors, half, extents, frame, cells) {
  frame <- apply(frame, 2, sort)
  turns <- c(1, 3, 0, 2, seq(0.5, 3.5), seq(0.25, 3.75, 0.5)) / 2
  sides <- cbind(cospi(turns), sinpi(turns)) / pmax(abs(cospi(turns)), abs(sinpi(turns)))
  # Among many names, one that cannot sit close to its cluster is left to the key.
  steps <- c(0.01, if (nrow(anchors) > 24) 1 else 1:8)
  spared <- which(rowSums(extents) > 0)
  centres <- NA * anchors
  for (i in seq_len(nrow(anchors))) {
    if (any(anchors[i, ] < frame[1, ] | anchors[i, ] > frame[2, ])) next
    ring <- function(step) anchors[i, ] + (extents[i, ] + half[i, ] + step * half[i, 2]) * t(sides)
    places <- do.call(cbind, c(list(anchors[i, ]), lapply(steps, ring)))
    places <- t(pmin(pmax(places, frame[1, ] + half[i, ]), frame[2, ] - half[i, ]))
    hidden <- if (i %in% spared) overlaps(places, half[i, ], cells, 0 * cells) else 0
    # A name at a corner is further than one at a side.
    cost <- c(0, outer(2 * abs(sides[, 1] * sides[, 2]), steps, "+")) + 1.5 * log1p(hidden)
    centres[i, ] <- first_clear(
      places[order(cost), ], half[i, ], rbind(centres, anchors[spared, ]),
      rbind(half, extents[spared, ])
    )
  }
  centres
}

first_clear <- function(places, half, centres, halves) {
  places[match(0, overlaps(places, half, centres, halves)), ]
}

# For each of `places`, how many of the other boxes a box of these `half` sides would meet there.
overlaps <- function(places, half, centres, halves) {
  near <- function(axis) {
    abs(outer(centres[, axis], places[, axis], "-")) < halves[, axis] + half[axis]
  }
  colSums(near(1) & near(2), na.rm = TRUE)
}
