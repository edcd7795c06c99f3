# The map's quality on held-out cells under each optional method, with all else at its default.
source("bench/common.R")

methods <- list(
  default = list(),
  `no prototypes` = list(network = network_spec(prototypes = 0)),
  `no VAE` = list(vae = NULL),
  UMAP = list(loss = "umap"),
  LargeVis = list(loss = "largevis"),
  `t-SNE, then UMAP` = list(loss = c("tsne", "umap")),
  recursion = list(training = training_spec(affinity_layer = 0:1)),
  RMSProp = list(training = training_spec(optimiser = "rmsprop")),
  `batch normalisation` = list(network = network_spec(batch_norm = TRUE)),
  `Isomap start` = list(training = training_spec(init = "isomap")),
  `prior samples` = list(training = training_spec(train_on = "prior")),
  flow = list(vae = vae_spec(flow = 2)),
  `denoising VAE` = list(vae = vae_spec(corruption = 0.2)),
  `VAE's code` = list(network = NULL),
  autoencoder = list(network = NULL, vae = vae_spec(beta = 0))
)

# The scorer's measures among held-out cells, by the quicker embedding_quality(). Its `shepard`
# samples other pairs of cells, so it differs a little from the scorer's.
held_out <- function(task, fit) {
  test <- predict(fit, task$test)
  among <- function(k) embedding_quality(head(task$test_space, 5000), head(test, 5000), k = k)
  c(
    one_nn = held_out_accuracy(task, fit$embedding, test),
    trust = among(12)[["trustworthiness"]], among(10)[c("recall", "shepard")]
  )
}

for (name in available("marrow", "pbmc3k", "zeisel")) {
  task <- scorer$load_task(name)
  report(lapply(methods, function(arguments) {
    mean_over_seeds(function(seed) {
      held_out(task, do.call(vptsne, c(list(task$train), arguments, seed = seed)))
    })
  }), name)
}
