# Tables 1 and 2 of the gradient clipping paper, which gives no k. Measures are among the fitted
# rows, each left out of its own vote.
source("bench/papers.R")

all_rows <- function(name) {
  if (name != "coil20") {
    return(scorer$load_task(name))
  }
  stats::setNames(readRDS(data_path(name))[c("x", "label")], c("train", "train_label"))
}

published <- data.frame(
  method = c("nn-tsne", "nn-tsne", "nn-umap", "nn-largevis", "nn-tsne"),
  data = c("mnist", "fashion", "mnist", "mnist", "coil20")
)
need_data(unique(published$data))

judge <- function(method, data, schedule = "constant") {
  task <- all_rows(data)
  fit <- fit_preset(method, task$train, seed = 1, list(training = list(schedule = schedule)))
  c(
    `1-NN` = among_fitted(task, fit, "knn_accuracy", 1),
    `10-NN` = among_fitted(task, fit, "knn_accuracy", 10),
    trust = among_fitted(task, fit, "trustworthiness", 12)
  )
}

decaying <- cbind(published[1:2, ], schedule = "cosine")
for (runs in list(published, decaying)) {
  report_runs(measure_runs("clipping", runs, judge), names(runs))
}
