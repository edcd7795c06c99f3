# Two populations of 0.05% among 1.4 million cells: the share of their cells' five nearest
# neighbours on the map that are their own. Beside the default is a fit to random cells.
source("bench/common.R")
need_data("marrow")

x <- marrow_enlarger(scorer$load_task("marrow"))(1400000)
populations <- list(`plasmacytoid DCs` = 1:700, planted = 701:1400)
# Copies of one cell with noise, and three markers raised by what separates negative from positive.
planted <- x[701, ] + 4 * (1:23 %in% c(14, 17, 20))
x[populations$planted, ] <- rep(planted, each = 700) + rnorm(700 * 23, sd = 0.5)

maps <- list(
  default = vptsne(x, seed = 1)$embedding,
  `random 100,000` = predict(vptsne(x[sample(nrow(x), 100000), ], seed = 1), x)
)
report(lapply(maps, function(map) {
  neighbours <- FNN::get.knnx(map, map[1:1400, ], k = 6)$nn.index[, -1]
  vapply(populations, function(rows) mean(neighbours[rows, ] %in% rows), 0)
}), "learned from", digits = 2)
