# Tables 1 and 3 of the deep recursive embedding paper: Model B on MNIST's first 10,000 images, or
# as many as the variable IMAGES says, after more and more of the paper's stages.
source("bench/papers.R")
need_data("mnist")

n <- as.numeric(Sys.getenv("IMAGES", 10000))
task <- first_rows(scorer$load_task("mnist"), n)
sides <- c(28, 28)
preset <- paper_preset("recursive", n, sides)

first_stages <- function(count, affinity_layer = preset$training$affinity_layer) {
  training <- list(steps = preset$training$steps, affinity_layer = affinity_layer)
  list(loss = head(preset$loss, count), training = lapply(training, head, count))
}

schedules <- list(
  `with the UMAP finish` = first_stages(5),
  `with recursion` = first_stages(4),
  `as many steps, no recursion` = first_stages(4, affinity_layer = rep(0, 4)),
  `deep t-SNE` = first_stages(1)
)

runs <- combinations(stages = names(schedules), images = n)
report_runs(measure_runs("recursion", runs, function(stages, images) {
  fit <- fit_preset("recursive", task$train, seed = 1, schedules[[stages]], sides)
  c(
    hit = among_fitted(task, fit, "neighbourhood_hit", 7),
    trust = among_fitted(task, fit, "trustworthiness", 7),
    `held-out 1-NN` = held_out_accuracy(task, fit$embedding, predict(fit, task$test))
  )
}), c("stages", "images"))
