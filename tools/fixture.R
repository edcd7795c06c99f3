# Saves small models of the current format, with their results, for the tests to open from now on.
library(vptsne)
source("tests/testthat/helper-data.R")

small_fit <- function(x, ..., vae = list(), network = network_spec(8)) {
  vae <- do.call(quick_vae, c(vae, hidden = 12, latent = 3, calibration_cells = 25))
  quick_fit(x, ..., vae = vae, network = network)
}

new_case <- function(model, make = blobs, batch = NULL) {
  newdata <- make(5, seed = 2)
  sample <- make(30, seed = 3)
  list(
    model = model, newdata = newdata, batch = batch,
    embedding = predict(model, newdata, batch = batch),
    reconstruction = predict(model, newdata, type = "reconstruction", batch = batch),
    scores = score_cells(model, newdata, batch = batch),
    sample = sample, mapping = map_sample(model, sample)
  )
}

from_counts <- small_fit(
  counts(60, 70),
  vae = list(likelihood = "negative_binomial"),
  preprocess = preprocess_spec(n_features = 40, n_pcs = 4),
  batch = groups(60, 2), labels = groups(60)
)
cases <- list(
  plain = new_case(
    small_fit(blobs(60), preprocess = preprocess_spec("asinh"), labels = groups(60))
  ),
  refined = new_case(small_fit(blobs(60), refine = TRUE, preprocess = preprocess_spec(n_pcs = 4))),
  prototypes = new_case(small_fit(blobs(100), network = network_spec(8, prototypes = 20))),
  counts = new_case(from_counts, function(n, seed) counts(n, 70, seed), batch = 2),
  images = new_case(small_fit(
    blobs(60),
    vae = list(flow = 1, annealing_steps = 2),
    network = network_spec(8, image = c(4, 2), filters = 2)
  ))
)

path <- sprintf("tests/testthat/fixtures/format-%d.rds", cases[[1]]$model$format_version)
if (file.exists(path)) stop(path, " exists, and a released format's models must not change.")
saveRDS(cases, path, compress = "xz")
