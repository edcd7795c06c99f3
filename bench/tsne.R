# Refinement and tsne_layout() beside openTSNE and Rtsne, all with their defaults.
source("bench/common.R")

# tsne_layout() and Rtsne place no new cells. The scorer gets a stand-in for the held-out map, and
# its four measures of that map are blanked, which leaves train_recall and the costs.
layout_only <- function(task, lay_out) {
  fit <- cost(train <- lay_out(task$train_space))
  run <- list(train = train, test = task$test_space[, 1:2], fit = fit, project = NA)
  replace(score_runs(task, list(run)), 1:4, NA)
}

rtsne <- function(x) {
  set.seed(1)
  Rtsne::Rtsne(x, pca = FALSE, check_duplicates = FALSE, num_threads = 2)$Y
}

for (name in available("marrow", "mnist50", "fashion50", "pbmc3k")) {
  task <- scorer$load_task(name)
  peer <- run_python("open_tsne", train = task$train_space, test = task$test_space)
  peer$fit <- c(peer$fit, NA)
  rows <- list(
    `refine = TRUE` = score_runs(task, list(run_vptsne(task, refine = TRUE, seed = 1))),
    openTSNE = score_runs(task, list(peer)),
    `tsne_layout()` = layout_only(task, function(x) tsne_layout(x, seed = 1)[, ])
  )
  if (name == "pbmc3k") rows$Rtsne <- layout_only(task, rtsne)
  report(rows, name, digits = c(3, 3, 3, 3, 3, 1, 0, 0))
}
