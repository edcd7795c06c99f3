# The VPTSNE thesis's claims. PTSNE is the same map without the VAE. Measures are on held-out rows.
source("bench/papers.R")
need_data("mnist", "marrow")

mnist <- scorer$load_task("mnist")
marrow <- scorer$load_task("marrow")
sides <- c(28, 28)

judge <- function(task, train_map, test_map) {
  among <- embedding_quality(task$test_space, test_map, k = 12)
  c(`1-NN` = held_out_accuracy(task, train_map, test_map), trust = among[["trustworthiness"]])
}

judge_method <- function(method, task, seed, changes = list(), image = NULL) {
  if (method == "PTSNE") {
    no_vae <- list(vae = NULL, network = list(input = NULL), training = list(train_on = "means"))
    changes <- utils::modifyList(changes, no_vae, keep.null = TRUE)
  }
  fit <- fit_preset("vptsne", task$train, seed, changes, image)
  judge(task, fit$embedding, predict(fit, task$test))
}

# Sets a share of the pixels to zero. Trustworthiness is still judged against the unmasked images.
masked <- function(task, share) {
  replace(task, c("train", "test"), lapply(task[c("train", "test")], mask, share))
}

figure_4_8 <- function(figure, seed) {
  changes <- list(
    vae = list(latent = 7), network = list(input = "latent"),
    training = list(batch_size = 5000, train_on = "posterior")
  )
  judge_method("VPTSNE", mnist, seed, changes, sides)
}

figures_4_2_to_7 <- function(method, condition, seed) {
  set.seed(seed)
  task <- switch(condition,
    `500 images` = first_rows(mnist, 500),
    `2,000 images` = first_rows(mnist, 2000),
    `20% masked` = masked(mnist, 0.2),
    `40% masked` = masked(mnist, 0.4),
    mnist
  )
  changes <- if (condition == "minibatch 200") list(training = list(batch_size = 200))
  judge_method(method, task, seed, as.list(changes), sides)
}

table_4_1 <- function(method, seed) {
  if (method != "UMAP") {
    return(judge_method(method, marrow, seed))
  }
  set.seed(seed)
  model <- uwot::umap(marrow$train, n_threads = 1, ret_model = TRUE)
  judge(marrow, model$embedding, uwot::umap_transform(marrow$test, model, n_threads = 1))
}

methods <- c("VPTSNE", "PTSNE")
conditions <- c(
  "minibatch 200", "minibatch 400", "500 images", "2,000 images", "20% masked", "40% masked"
)

runs <- combinations(method = c(methods, "UMAP"), seed = seeds)
report_runs(measure_runs("cytometry", runs, table_4_1), "method")
runs <- combinations(method = methods, condition = conditions, seed = seeds)
report_runs(measure_runs("images", runs, figures_4_2_to_7), c("condition", "method"))
runs <- combinations(figure = "4.8", seed = seeds)
report_runs(measure_runs("latent", runs, figure_4_8), "figure")
