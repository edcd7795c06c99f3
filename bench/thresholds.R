# Whether gradient clipping matters: nn-tsne on 10,000 images of MNIST, for 100 epochs.
source("bench/papers.R")
need_data("mnist")

task <- first_rows(scorer$load_task("mnist"), 10000)
thresholds <- list(
  none = list(clip_norm = Inf, clip_loss = Inf),
  `the paper's` = list(),
  `a norm of 1` = list(clip_norm = 1, clip_layers = FALSE)
)

runs <- combinations(clipping = names(thresholds), rate = c(1e-3, 1e-2), seed = seeds)
report_runs(measure_runs("thresholds", runs, function(clipping, rate, seed) {
  training <- c(thresholds[[clipping]], list(steps = c(250, 750), learning_rate = rate))
  fit <- fit_preset("nn-tsne", task$train, seed, list(training = training))
  c(
    `1-NN` = among_fitted(task, fit, "knn_accuracy", 1),
    trust = among_fitted(task, fit, "trustworthiness", 12),
    `map's sd` = stats::sd(fit$embedding)
  )
}), c("rate", "clipping"))
