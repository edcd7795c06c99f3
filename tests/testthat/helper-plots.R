# Reads back what a plot draws from an uncompressed PDF, and simulates a map to plot.

# The strings that a plot draws.
drawn_text <- function(code) {
  path <- withr::local_tempfile()
  withr::with_pdf(path, code, compress = FALSE, useKerning = FALSE)
  lines <- grep(") Tj$", readLines(path, warn = FALSE), value = TRUE, useBytes = TRUE)
  gsub("\\\\(.)", "\\1", sub("^[^(]*\\((.*)\\) Tj$", "\\1", lines))
}

# The boxes that `code` draws behind names, a row each: left, bottom, width and height in points.
drawn_boxes <- function(code) {
  path <- withr::local_tempfile()
  withr::with_pdf(path, code, compress = FALSE)
  lines <- grep("^([-0-9.]+ ){4}re$", readLines(path, warn = FALSE), value = TRUE, useBytes = TRUE)
  as.matrix(utils::read.table(text = lines)[1:4])
}

# `k` round clusters of `n` points on a grid, numbered at random.
tiles <- function(k, n = 30) {
  withr::with_seed(1, {
    at <- rep(sample(k) - 1, each = n)
    points <- cbind(a = at %% 7, b = at %/% 7) + rnorm(2 * k * n, sd = 0.12)
  })
  list(points = structure(points, class = c("tsne_layout", "matrix")), labels = rep(1:k, each = n))
}
