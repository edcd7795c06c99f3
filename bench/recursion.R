# Tables 1 and 3 of the deep recursive embedding paper: Model B after more and more of its stages,
# on MNIST's first 10,000 images or as many as the variable IMAGES says. The first stage alone is
# also run on all of them.
source("bench/papers.R")
need_data("mnist")

mnist <- scorer$load_task("mnist")
sides <- c(28, 28)
stage_counts <- c(
  `with the UMAP finish` = 5, `with recursion` = 4, `as many steps, no recursion` = 4,
  `deep t-SNE` = 1
)

first_stages <- function(stages, images) {
  preset <- paper_preset("recursive", images, sides)
  training <- preset$training[c("steps", "affinity_layer")]
  if (endsWith(stages, "no recursion")) training$affinity_layer[] <- 0
  count <- stage_counts[[stages]]
  changes <- list(loss = head(preset$loss, count), training = lapply(training, head, count))
  if (!"batch_umap" %in% changes$loss) changes$network <- network_spec()["min_dist"]
  changes
}

judge <- function(stages, images) {
  task <- first_rows(mnist, images)
  fit <- fit_preset("recursive", task$train, seed = 1, first_stages(stages, images), sides)
  c(
    hit = among_fitted(task, fit, "neighbourhood_hit", 7),
    trust = among_fitted(task, fit, "trustworthiness", 7),
    `held-out 1-NN` = held_out_accuracy(task, fit$embedding, predict(fit, task$test))
  )
}

part <- combinations(stages = names(stage_counts), images = as.numeric(Sys.getenv("IMAGES", 10000)))
whole <- combinations(stages = "deep t-SNE", images = nrow(mnist$train))
for (runs in list(part, whole)) report_runs(measure_runs("recursion", runs, judge), names(runs))
