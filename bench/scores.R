# The held-out log p(x) and the AUROC for withheld types under the VAE's options. pbmc3k, seed 1.
source("bench/common.R")
need_data("pbmc3k")

task <- scorer$load_task("pbmc3k")
scores <- list(
  default = vae_spec(), flow = vae_spec(flow = 2), `denoising VAE` = vae_spec(corruption = 0.2),
  `annealing, 30 steps` = vae_spec(annealing_steps = 30),
  `1,000 draws` = vae_spec(importance_samples = 1000)
)
report(lapply(scores, function(vae) {
  aurocs <- vapply(withheld_populations$pbmc3k, function(population) {
    withheld_auroc(scorer$withhold(task, population), seed = 1, vae = vae)
  }, 0)
  log_lik <- score_cells(fit_without_map(task$train, 1, vae = vae), task$test)$log_lik
  c(`mean log_lik` = mean(log_lik), AUROC = mean(aurocs))
}), "VAE")
