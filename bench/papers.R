# The thesis's and the clipping paper's claims, scaled down to two cores, with seed 1.
source("bench/common.R")

as_given <- preprocess_spec("none", n_pcs = 0)

first <- function(task, n) {
  replace(task, c("train", "train_label"), list(task$train[1:n, ], task$train_label[1:n]))
}

# The papers have none of our aids to training.
bare <- function(steps, batch_size, ..., exaggeration = 1) {
  training_spec(
    steps, batch_size, ...,
    learning_rate = 1e-3, exaggeration = exaggeration, gravity = 0, input_noise = 0,
    init = "random"
  )
}

fit_to <- function(task, ..., perplexity = 30) {
  vptsne(task$train, ..., perplexity = perplexity, preprocess = as_given, seed = 1)
}

## The thesis: 1-NN accuracy of held-out rows, and trustworthiness among them.

judge <- function(task, train, test) {
  nearest <- FNN::get.knnx(train, test, k = 1)$nn.index
  among <- embedding_quality(task$test_space, test, k = 12, n_probes = 2000)
  c(`1-NN` = mean(task$train_label[nearest] == task$test_label), trust = among[["trustworthiness"]])
}

judge_fit <- function(task, ...) {
  fit <- fit_to(task, ...)
  judge(task, fit$embedding, predict(fit, task$test))
}

thesis_vae <- function(likelihood, steps, latent = 3, batch_size = 128) {
  vae_spec(
    c(256, 128, 32), latent, "relu", likelihood, steps = steps, batch_size = batch_size,
    learning_rate = 2e-3, prior_components = 0, importance_samples = 1, calibration_cells = 1
  )
}

with_and_without <- function(task, batch_size, vae = thesis_vae("bernoulli", 3000), steps = 1000,
                             ...) {
  run <- function(vae) {
    input <- if (!is.null(vae)) "reconstruction"
    judge_fit(
      task, ..., vae = vae, network = network_spec(c(128, 128, 256), "relu", input, dof = 1),
      training = bare(
        steps, batch_size, affinities = "batch",
        train_on = if (is.null(vae)) "means" else "posterior"
      )
    )
  }
  c(VPTSNE = run(vae), PTSNE = run(NULL))
}

masked <- function(task, share) {
  set.seed(1)
  mask <- function(x) x * (stats::runif(length(x)) > share)
  replace(task, c("train", "test"), lapply(task[c("train", "test")], mask))
}

for (mnist in lapply(available("mnist"), scorer$load_task)) {
  report(list(`7-D latent` = judge_fit(
    mnist, vae = thesis_vae("bernoulli", 8000, latent = 7, batch_size = 256),
    network = network_spec(c(128, 128, 256), "relu", "latent", dof = 1),
    training = bare(1500, 2500, affinities = "batch", train_on = "posterior")
  )), "figure 4.8")

  some <- first(mnist, 10000)
  report(c(
    lapply(c(`batch 200` = 200, `batch 400` = 400), with_and_without, task = some),
    lapply(c(`500 images` = 500, `2,000 images` = 2000), function(n) {
      with_and_without(first(mnist, n), 400)
    }),
    lapply(stats::setNames(1:4 / 10, paste0(1:4, "0% masked")), function(share) {
      with_and_without(masked(some, share), 400)
    })
  ), "figures 4.2, 4.6, 4.7")
}

for (marrow in lapply(available("marrow"), scorer$load_task)) {
  vae <- thesis_vae("gaussian", 6000, 3, 256)
  both <- with_and_without(marrow, 1000, vae, 2000, perplexity = 10)
  peer <- run_uwot(marrow)
  report(list(
    UMAP = judge(marrow, peer$train, peer$test), VPTSNE = both[1:2], PTSNE = both[3:4]
  ), "table 4.1")
}

## Gradient clipping: 1-NN accuracy and trustworthiness among the training rows.

clipped <- function(task, loss, steps) {
  fit <- fit_to(
    task, loss = loss, vae = NULL, perplexity = if (loss == "umap") 15 else 30,
    network = network_spec(rep(256, 3), "leaky_relu", dof = if (loss == "tsne") 1),
    training = bare(
      steps, 1024, affinities = if (loss == "tsne") "batch" else "graph", optimiser = "rmsprop",
      clip_layers = TRUE, clip_norm = 1e4, clip_loss = 1e14,
      exaggeration = if (loss == "tsne") 4 else 1,
      exaggeration_span = if (loss == "tsne") 250 / steps else 0.3
    )
  )
  at <- function(k, n) embedding_quality(task$train, fit, task$train_label, k = k, n_probes = n)
  c(`1-NN` = at(1, 3000)[["knn_accuracy"]], trust = at(12, 1000)[["trustworthiness"]])
}

runs <- list(
  mnist = c(tsne = 2000, umap = 4000, largevis = 4000), fashion = c(tsne = 2000),
  coil20 = c(tsne = 1000)
)
rows <- list()
for (name in available(names(runs))) {
  task <- if (name == "coil20") {
    stats::setNames(readRDS(data_path(name))[c("x", "label")], c("train", "train_label"))
  } else {
    scorer$load_task(name)
  }
  for (loss in names(runs[[name]])) {
    rows[[paste0("nn-", loss, ", ", name)]] <- clipped(task, loss, runs[[name]][[loss]])
  }
}
report(rows, "clipping tables 1-2")
