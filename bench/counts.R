# The negative-binomial likelihood beside the Gaussian, on pbmc3k with seed 1: the map's quality,
# how far scores follow sequencing depth, and the AUROC for withheld types.
source("bench/common.R")
need_data("pbmc3k")

task <- scorer$load_task("pbmc3k")
depth <- Matrix::rowSums(task$test)
deep <- depth > median(depth)

rows <- for_each(c("gaussian", "negative_binomial"), function(likelihood) {
  vae <- vae_spec(likelihood = likelihood)
  fit <- vptsne(task$train, vae = vae, seed = 1)
  scores <- score_cells(fit, task$test)
  aurocs <- vapply(withheld_populations$pbmc3k, function(population) {
    withheld_auroc(scorer$withhold(task, population), seed = 1, vae = vae)
  }, 0)
  c(
    scorer$score_map(task, fit$embedding, predict(fit, task$test))[c("one_nn", "recall")],
    `log_lik vs depth` = cor(scores$log_lik, depth, method = "spearman"),
    `p_value vs depth` = cor(scores$p_value, depth, method = "spearman"),
    `flagged, shallow` = mean(scores$outlier[!deep]),
    `flagged, deep` = mean(scores$outlier[deep]),
    AUROC = mean(aurocs)
  )
})
report(rows, "likelihood")
