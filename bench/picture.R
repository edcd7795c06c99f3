# The README's picture: marrow without its NK cells, then new cells with them.
source("bench/common.R")
need_data("marrow")

task <- scorer$load_task("marrow")
known <- task$train_label != "NK"
fit <- vptsne(task$train[known, ], seed = 1)
labels <- as.character(task$train_label[known])
labels[!labels %in% names(sort(-table(labels)))[1:8]] <- "Others"

png("man/figures/marrow.png", width = 1500, height = 620, res = 130)
par(mfrow = c(1, 2))
plot(fit, colour = labels, type = "density", main = "Reference, without NK cells")
plot(fit, colour = "p_value", newdata = task$test, main = "New cells, with them")
invisible(dev.off())
