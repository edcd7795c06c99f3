# Saves small models of the current format, with their results, for the tests to open from now on.
library(vptsne)
source("tests/testthat/helper-data.R")

small_fit <- function(x, likelihood = "gaussian", ...) {
  vae <- quick_vae(hidden = 12, latent = 3, likelihood = likelihood, calibration_cells = 25)
  quick_fit(x, ..., vae = vae, network = network_spec(8))
}

new_case <- function(model, newdata, batch = NULL) {
  list(
    model = model, newdata = newdata, batch = batch,
    embedding = predict(model, newdata, batch = batch),
    reconstruction = predict(model, newdata, type = "reconstruction", batch = batch),
    scores = score_cells(model, newdata, batch = batch)
  )
}

reduced <- preprocess_spec(n_features = 40, n_pcs = 4)
cases <- list(
  new_case(small_fit(blobs(60), preprocess = preprocess_spec("asinh")), blobs(5, seed = 2)),
  new_case(
    small_fit(counts(60, 70), "negative_binomial", preprocess = reduced, batch = groups(60, 2)),
    counts(5, 70, seed = 2),
    batch = 2
  )
)

path <- sprintf("tests/testthat/fixtures/format-%d.rds", cases[[1]]$model$format_version)
if (file.exists(path)) stop(path, " exists, and a released format's models must not change.")
saveRDS(cases, path, compress = "xz")
