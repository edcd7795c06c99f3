fit <- quick_fit(blobs())

test_that("labels are keyed as plain text, missing ones too", {
  labels <- c("alpha^2", "%s {x}", NA)[groups(300)]
  text <- drawn_text(plot(fit, colour = labels, main = "Title"))
  expect_setequal(text, c("alpha^2", "%s {x}", "NA", "Title", "VPTSNE_1", "VPTSNE_2"))
  expect_true("and 260 more" %in% drawn_text(plot(fit, colour = rownames(blobs()))))
})

test_that("cells get their label's or value's colour", {
  colours <- function(values, palette) colour_scale(values, cbind(values), palette, NULL)$colours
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
