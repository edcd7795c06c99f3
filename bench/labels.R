# Held-out accuracy of label transfer, beside a plain 10-NN vote in the scorer's space.
source("bench/common.R")

rows <- for_each(available("pbmc3k", "zeisel", "marrow"), function(name) {
  task <- scorer$load_task(name)
  accuracy <- function(labels) mean(as.character(labels) == task$test_label)
  transferred <- mean_over_seeds(function(seed) {
    fit <- fit_without_map(task$train, seed)
    accuracy(transfer_labels(fit, task$train, task$train_label, task$test)$label)
  })
  plain <- accuracy(FNN::knn(task$train_space, task$test_space, task$train_label, k = 10))
  c(transfer_labels = transferred, `10-NN vote` = plain)
})
report(rows, "task")
