fit <- quick_fit(blobs())

test_that("labels are keyed as plain text, missing ones too", {
  labels <- c("alpha^2", "%s {x}", NA)[groups(300)]
  text <- drawn_text(plot(fit, colour = labels, main = "Title"))
  expect_setequal(text, c("alpha^2", "%s {x}", "NA", "Title", "VPTSNE_1", "VPTSNE_2"))
  many <- drawn_text(plot(fit, colour = c(1:290, rep("zz", 10)), annotate = FALSE))
  expect_true(all(c("zz", "and 251 rarer") %in% many))
})

test_that("long names stay distinct, and letters stay letters in any locale", {
  long <- paste0(strrep("a", 30), c("1", "2", "1", "1"), strrep("z", 30), c("", "", "", "y"))
  expect_identical(plot_text(long, 9), c(long[1:3], "aaa...zzy"))
  withr::local_locale(c(LC_CTYPE = "C"))
  text <- c("\u03b2", rawToChar(charToRaw("\u03b2")), "a\nb", "", NA)
  expect_identical(plot_text(text), c("\u03b2", "\u03b2", "a\\nb", '""', "<NA>"))
})

test_that("cells get their label's or value's colour", {
  colours <- function(values, palette) {
    colour_scale(values, cbind(seq_along(values), 0), palette, NULL)$colours
  }
  expect_equal(colours(c("b", "a", NA), c(b = "red", a = "blue")), c("red", "blue", "grey65"))
  expect_equal(colours(c(0, 1, NA), c("black", "white")), c("#000000", "#FFFFFF", "grey65"))
  expect_length(unique(colours(factor(1:60), NULL)), 60)
  expect_length(unique(colours(rep(2, 5), NULL)), 1)
})

test_that("new cells, scores and training curves are drawn", {
  new <- blobs(30, seed = 2)
  text <- drawn_text(shown <- plot(fit, colour = "p_value", newdata = new))
  expect_true("p_value" %in% text)
  expect_identical(shown, predict(fit, new))
  expect_true("outlier" %in% drawn_text(plot(fit, colour = "outlier", newdata = new)))
  expect_true("VPTSNE_1" %in% drawn_text(plot(fit, newdata = new[0, ])))
  expect_true(all(c("VAE", "Map") %in% drawn_text(plot(fit, type = "training"))))
})

test_that("any dimensions can be shown, and graphics settings are restored", {
  solid <- quick_fit(blobs(), n_components = 3)
  expect_setequal(drawn_text(plot(solid, components = 2:3)), c("VPTSNE_2", "VPTSNE_3"))
  expect_equal(drawn_text(plot(quick_fit(blobs(), n_components = 1))), "VPTSNE_1")
  withr::local_pdf(NULL)
  before <- par("mai", "mfrow", "mgp")
  plot(fit, colour = blobs()[, 1])
  plot(fit, type = "training")
  expect_equal(par("mai", "mfrow", "mgp"), before)
})

test_that("bad plot arguments are named", {
  withr::local_pdf(NULL)
  expect_error(plot(fit, colour = 1:5), "each of the 300 cells")
  expect_error(plot(fit, colour = "p_value"), "needs `newdata`")
  expect_error(plot(fit, components = 3), "`components`")
  expect_error(plot(fit, palette = "reddish"), "`palette`")
  expect_error(plot(fit, color = groups(300)), "no argument `color`")
})

test_that("the density view has cells' colours where they are, darkest where they are densest", {
  points <- rbind(matrix(c(2.5, 7.5), 50, 2, byrow = TRUE), c(7.5, 1.5), c(99, 99))
  image <- density_image(points, rep(c("red", "blue"), c(50, 2)), c(0, 10, 0, 10), 0.5, side = 10)
  expect_equal(image[3, 3, 1:3], c(1, 0, 0))
  expect_equal(image[9, 8, 1:3], c(0, 0, 1))
  expect_gt(image[3, 3, 4], 2 * image[9, 8, 4])
  expect_equal(sum(image[, , 4] > 0), 18)
  labels <- letters[groups(300)]
  expect_true("c" %in% drawn_text(plot(tsne_layout(blobs()), colour = labels, type = "density")))
  expect_true("VPTSNE_1" %in% drawn_text(plot(fit, newdata = blobs()[0, ], type = "density")))
})

test_that("names sit by their clusters and never overlap", {
  map <- tiles(40)
  labels <- paste("a long name", map$labels)
  boxes <- drawn_boxes(plot(map$points, colour = labels))
  expect_gt(nrow(boxes), 25)
  meet <- function(axis) {
    before <- outer(boxes[, axis], boxes[, axis] + boxes[, axis + 2] - 0.05, "<")
    before & t(before)
  }
  expect_equal(sum(meet(1) & meet(2)), nrow(boxes))
  names <- cluster_names(factor(labels), map$points)
  centres <- rowsum(unclass(map$points), labels)[names$text, ] / 30
  expect_lt(max(abs(centres - cbind(names$x, names$y))), 0.15)

  times_drawn <- function(...) sum(drawn_text(plot(map$points, ...)) == "2")
  expect_equal(times_drawn(factor(map$labels)), 2)
  expect_equal(times_drawn(factor(map$labels), annotate = FALSE), 1)
  expect_equal(times_drawn(factor(groups(1200))), 1, label = "a label that is mixed throughout")
  sparse <- withr::with_seed(1, matrix(runif(400), 200))
  expect_lt(NROW(cluster_names(factor(groups(200, 25)), sparse)), 3)
})

test_that("colours are calm, and neighbouring clusters' differ", {
  for (count in c(12, 20, 40)) {
    map <- tiles(count)
    lab <- in_lab(distinct_colours(factor(map$labels), map$points))
    expect_lt(max(sqrt(lab[, 2]^2 + lab[, 3]^2)), 65)
    beside <- dist(rowsum(unclass(map$points), map$labels) / 30) < 1.2
    expect_gt(min(dist(lab)), 8)
    expect_gt(min(dist(lab)[beside]), 20)
  }
})

test_that("rare labels and flagged cells are drawn last, and ordinary cells recede", {
  drawn <- function(values, title = NULL) {
    points <- cbind(a = seq_along(values), b = 0)
    scene <- new_scene(points, NULL, colour_scale(values, points, NULL, title), NULL)
    data.frame(value = values, colour = scene$scale$colours)[scene$order, ]
  }
  labels <- drawn(rep(c("rarest", "rare", "common", "commoner"), c(2, 5, 100, 200)))$value
  expect_identical(tail(labels, 7), rep(c("rare", "rarest"), c(5, 2)))
  expect_gt(length(rle(labels)$values), 50)

  expect_setequal(tail(drawn(rep(c(9, 0), c(3, 200)))$value, 3), 9)

  p <- drawn(c(0.001, 0.0499, seq(0.0501, 1, length.out = 98)), "p_value")
  expect_identical(tail(p$value, 2), c(0.0499, 0.001))
  expect_identical(p$colour == quiet_colour, p$value > 0.05)
  flags <- drawn(rep(c(TRUE, FALSE), c(60, 40)))
  expect_identical(flags$colour, rep(c(quiet_colour, flag_colours[2]), c(40, 60)))
})

test_that("keys have round ticks", {
  ticks <- function(values, title) colour_scale(values, cbind(values), NULL, title)$labels
  p <- 10^seq(-3.4, 0, length.out = 99)
  expect_identical(ticks(p, "p_value"), c("1", "0.05", "0.01", "0.001"))
  expect_identical(ticks(seq(0.0418, 0.937, length.out = 99), NULL), c("0.2", "0.4", "0.6", "0.8"))
  expect_identical(ticks(c(rep(0:3, 100), 500), NULL), c("0", "1", "2", ">= 3"))
})

test_that("autoplot() gives the same map as a ggplot", {
  labels <- c("alpha^2", "%s {x}", NA)[groups(300)]
  made <- ggplot2::autoplot(fit, colour = labels)
  expect_s3_class(made, "ggplot")
  expect_equal(cbind(made$data$x, made$data$y), unname(fit$embedding[made$data$cell, ]))
  expected <- colour_scale(labels, fit$embedding, NULL, NULL)$colours
  expect_identical(ggplot2::layer_data(made)$colour, expected[made$data$cell])
  expect_gt(sum(drawn_text(print(made)) == "%s {x}"), 1)
  expect_true("NA" %in% drawn_text(print(made)))
  expect_true("Commonest of 60" %in% drawn_text(print(ggplot2::autoplot(fit, factor(1:300 %% 60)))))
  scored <- ggplot2::autoplot(fit, "p_value", blobs(30, seed = 2))
  expect_true(all(c("p_value", "0.05") %in% drawn_text(print(scored))))
  expect_equal(nrow(ggplot2::layer_data(ggplot2::autoplot(tiles(3)$points))), 90)
  expect_error(ggplot2::autoplot(fit, color = labels), "color")
})

test_that("a ggplot holds the numbers themselves, in the colours that plot() gives them", {
  new <- blobs(seed = 2) * 1.2
  scores <- cbind(score_cells(fit, new), own = c(Inf, NA, 1000, 4:300))
  for (column in c("p_value", "log_lik", "own")) {
    colour <- if (column == "own") scores$own else column
    made <- ggplot2::autoplot(fit, colour, new)
    expect_identical(made$data$colour, scores[[column]][made$data$cell])
    expected <- model_scene(fit, colour, new, 1:2, NULL, NULL, NULL, FALSE)$scale$colours
    gaps <- in_lab(ggplot2::layer_data(made, 2)$colour) - in_lab(expected[made$data$cell])
    expect_lt(quantile(abs(gaps), 0.98), 2, label = column)
  }
})
