# A *scene* is a map as data, for base graphics, ggplot2 and plotly to draw alike: its `points`,
# their colour `scale` and drawing `order`, a grey `backdrop` of reference cells, and clusters'
# `names` and `outlines`.

# `named` flags the cells that count in placing their label's name.
new_scene <- function(points, backdrop, scale, size, annotate = FALSE, named = TRUE,
                      call = caller_env()) {
  check_flag(annotate, call = call)
  names <- if (annotate && is.factor(scale$values) && is.null(scale$unnamed)) {
    cluster_names(replace(scale$values, !named, NA), points)
  }
  list(
    points = points, backdrop = backdrop, scale = scale, size = size, names = names,
    # Cells are shuffled within a layer, so that no group hides another by coming last.
    order = order(scale$layers, golden_sequence(nrow(points))), outlines = list()
  )
}

# Two columns to draw. A single dimension is spread out vertically, so that its points show.
plane <- function(coordinates, components) {
  shown <- coordinates[, components, drop = FALSE]
  if (ncol(shown) == 2) shown else cbind(shown, golden_sequence(nrow(shown)))
}

# Whether the scene shows a single dimension. `plane()` leaves the column that it adds unnamed.
is_flat <- function(scene) {
  !nzchar(colnames(scene$points)[2])
}

# Evenly spread numbers in [0, 1) that look random, without touching R's generator.
golden_sequence <- function(n) {
  (seq_len(n) * (sqrt(5) - 1) / 2) %% 1
}

# The bounding box of the points, as [minimum and maximum, axes].
corners_of <- function(...) {
  apply(rbind(...), 2, range)
}

scene_corners <- function(scene) {
  do.call(corners_of, c(scene[c("points", "backdrop")], scene$outlines))
}

point_size <- function(points, size) {
  size %||% clamp(40 / sqrt(nrow(points)), 0.18, 0.9)
}

# A user's text, made printable on one line. Text longer than `width` loses its middle, unless that
# would make two different names equal.
plot_text <- function(text, width = 40) {
  text <- printable(as.character(text))
  short <- without_middle(text, width)
  distinct <- short[!duplicated(text)]
  alike <- short %in% distinct[duplicated(distinct)]
  replace(short, alike, text[alike])
}

without_middle <- function(text, width) {
  end <- (width - 3) %/% 2
  short <- paste0(substr(text, 1, width - 3 - end), "...", substring(text, nchar(text) - end + 1))
  long <- which(nchar(text) > width)
  replace(text, long, short[long])
}

# Escapes control characters and invalid text. Valid UTF-8 skips `encodeString()`, which in the C
# locale would also escape letters that devices and browsers can show.
printable <- function(text) {
  plain <- validUTF8(text) & Encoding(text) != "latin1" & !is.na(text) &
    !grepl("[\001-\037]", text, useBytes = TRUE)
  text[plain] <- iconv(text[plain], "UTF-8", "UTF-8")
  text[!plain] <- gsub("\\\\", "\\", encodeString(text[!plain]), fixed = TRUE)
  replace(text, text == "", '""')
}

# The number of squares along each side of the grid on which labels' densities are estimated.
grid_side <- 48

grid_square <- function(points, corners) {
  along <- function(axis) floor((grid_side - 1) * share_of(points[, axis], corners[, axis]) + 0.5)
  1 + along(1) + grid_side * along(2)
}

# Blurred counts of cells, as [grid squares, labels]. `blur` is a standard deviation, in squares.
label_densities <- function(labels, points, blur) {
  if (nrow(points) == 0) {
    return(matrix(0, grid_side^2, nlevels(labels)))
  }
  slots <- grid_square(points, corners_of(points)) + grid_side^2 * (as.integer(labels) - 1)
  counts <- matrix(tabulate(slots, grid_side^2 * nlevels(labels)), grid_side^2)
  kernel <- exp(-0.5 * (outer(seq_len(grid_side), seq_len(grid_side), "-") / blur)^2)
  apply(counts, 2, function(label_counts) kernel %*% matrix(label_counts, grid_side) %*% kernel)
}

# Adds a rounded outline a little outside each group of cells in `members`. The outlines' `names`
# come before the labels' names, and so are placed first.
with_outlines <- function(scene, members, names) {
  corners <- corners_of(scene$points, scene$backdrop)
  spans <- corners[2, ] - corners[1, ]
  angles <- seq_len(24) / 12
  ring <- 0.018 * cbind(cospi(angles), sinpi(angles)) %*%
    diag(if (is_flat(scene)) spans else rep(max(spans), 2))
  hull <- function(points) points[grDevices::chull(points), , drop = FALSE]
  scene$outlines <- lapply(unname(members), function(rows) {
    edge <- hull(scene$points[rows, , drop = FALSE])
    hull(edge[rep(seq_len(nrow(edge)), each = 24), ] + ring[rep(1:24, nrow(edge)), ])
  })
  outline_names <- Map(name_for, unname(names), scene$outlines[seq_along(names)], outlined = TRUE)
  scene$names <- do.call(rbind, c(unname(outline_names), list(scene$names)))
  scene
}
