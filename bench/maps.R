# Default maps beside uwot's: quality, time and memory. Also the share of held-out cells flagged.
source("bench/common.R")

rows <- list()
for (name in available("marrow", "mnist50", "fashion50", "pbmc3k", "zeisel")) {
  task <- scorer$load_task(name)
  ours <- lapply(seeds, function(seed) run_vptsne(task, seed = seed))
  peer <- run_uwot(task)
  flagged <- vapply(ours, function(run) mean(score_cells(run$model, task$test)$outlier), 0)
  rows[[paste(name, "vptsne")]] <- c(score_runs(task, ours), flagged = mean(flagged))
  rows[[paste(name, "uwot")]] <- c(score_runs(task, list(peer)), flagged = NA)
}
report(rows, "task", digits = c(3, 3, 3, 3, 3, 1, 0, 0, 3))
