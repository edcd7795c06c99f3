# AUROC for finding a population that was withheld from the reference, beside the mean distance
# to the 10 nearest reference cells in the scorer's space.
source("bench/common.R")

neighbour_distance <- function(split) {
  space <- if (is.matrix(split$train)) split else scorer$count_space(split$train, split$test)
  rowMeans(FNN::get.knnx(space[[1]], space[[2]], k = 10)$nn.dist)
}

for (name in available(names(withheld_populations))) {
  task <- scorer$load_task(name)
  rows <- for_each(withheld_populations[[name]], function(population) {
    split <- scorer$withhold(task, population)
    p_value <- mean_over_seeds(function(seed) withheld_auroc(split, seed))
    c(p_value = p_value, `10-NN distance` = scorer$auroc(neighbour_distance(split), split$is_new))
  })
  report(with_mean(rows), name)
}

# With the whole reference: the share of held-out cells that are flagged, overall and in the most
# flagged type with 20 or more of them.
report(for_each(available(names(withheld_populations)), function(name) {
  task <- scorer$load_mapping(paste0("same_", name))
  mean_over_seeds(function(seed) {
    flagged <- score_cells(fit_without_map(task$reference, seed), task$query)$outlier
    by_type <- tapply(flagged, task$query_label, mean)[table(task$query_label) >= 20]
    c(flagged = mean(flagged), worst_type = max(by_type))
  })
}), "task")
