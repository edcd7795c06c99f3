# AUROC for finding a population that was withheld from the reference, beside the mean distance
# to the 10 nearest reference cells in the scorer's space.
source("bench/common.R")

populations <- list(
  marrow = c("NK", "Plasma cell", "Plasmacytoid DC", "Mature CD38lo B", "Naive CD8+ T"),
  pbmc3k = c("B", "NK", "CD14+ Mono", "FCGR3A+ Mono")
)

neighbour_distance <- function(split) {
  space <- if (is.matrix(split$train)) split else scorer$count_space(split$train, split$test)
  rowMeans(FNN::get.knnx(space[[1]], space[[2]], k = 10)$nn.dist)
}

for (name in names(populations)) {
  task <- scorer$load_task(name)
  rows <- for_each(populations[[name]], function(population) {
    split <- scorer$withhold(task, population)
    p_value <- mean_over_seeds(function(seed) {
      # The map is trained last and plays no part in a score, so one step of it will do.
      fit <- vptsne(split$train, training = training_spec(steps = 1), seed = seed)
      scorer$auroc(-score_cells(fit, split$test)$p_value, split$is_new)
    })
    c(p_value = p_value, `10-NN distance` = scorer$auroc(neighbour_distance(split), split$is_new))
  })
  report(c(rows, list(mean = Reduce(`+`, rows) / length(rows))), name)
}
