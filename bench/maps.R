# Map quality with default settings, and the share of ordinary held-out cells that are flagged.
source("bench/common.R")

rows <- for_each(c("marrow", "mnist50", "pbmc3k", "zeisel", "fashion50"), function(name) {
  task <- scorer$load_task(name)
  mean_over_seeds(function(seed) {
    fit <- vptsne(task$train, seed = seed)
    c(
      scorer$score_map(task, fit$embedding, predict(fit, task$test)),
      flagged = mean(score_cells(fit, task$test)$outlier)
    )
  })
})
report(rows, "task")
