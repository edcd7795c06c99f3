# Cells as an image. A pixel has the mean colour of the cells near it, and their density as opacity.

density_pixels <- 500

draw_density <- function(points, colours, size) {
  edges <- graphics::par("usr")
  blur <- size %||% clamp(250 / sqrt(nrow(points)), 0.7, 8)
  image <- density_image(points, colours, edges, blur)
  graphics::rasterImage(image, edges[1], edges[3], edges[2], edges[4])
}

# The image, as [rows from the top, columns, RGBA]. `blur` is the Gaussian's standard deviation, in
# pixels.
density_image <- function(points, colours, edges, blur, side = density_pixels) {
  pixel <- function(values, from, to) floor(side * (values - from) / (to - from))
  column <- pixel(points[, 1], edges[1], edges[2])
  row <- pixel(points[, 2], edges[4], edges[3])
  inside <- which(pmin(row, column) >= 0 & pmax(row, column) < side)
  shades <- unique(colours)
  counts <- Matrix::sparseMatrix(
    1 + row[inside] + side * column[inside], match(colours[inside], shades),
    x = rep(1, length(inside)), dims = c(side^2, length(shades))
  )
  sums <- as.matrix(counts %*% cbind(t(grDevices::col2rgb(shades)) / 255, rep(1, length(shades))))

  gaps <- abs(outer(seq_len(side), seq_len(side), "-"))
  kernel <- Matrix::Matrix(exp(-0.5 * (gaps / blur)^2) * (gaps <= 3 * blur), sparse = TRUE)
  sums <- apply(sums, 2, function(sum) as.vector(kernel %*% matrix(sum, side) %*% kernel))
  density <- sums[, 4]
  # The densest 1% of pixels are opaque. A lone cell's density peaks at 1, and the power below 1
  # keeps it visible beside them.
  full <- max(stats::quantile(density[density > 0.5], 0.99), 1, na.rm = TRUE)
  opacity <- pmin(density / full, 1)^0.6
  opacity <- pmax(opacity, 0.2 * pmin(density, 1))
  array(c(pmin(sums[, 1:3] / pmax(density, 1e-12), 1), opacity), c(side, side, 4))
}
