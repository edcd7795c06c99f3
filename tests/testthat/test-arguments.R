test_that("bad arguments are named, with what they must be", {
  x <- blobs()
  expect_error(vptsne(x, perplxity = 5), "perplxity")
  expect_error(vae_spec(latnet = 5), "latnet")
  expect_error(vptsne(x, n_components = 1.5), "`n_components` must be a whole number.*not 1.5")
  expect_error(vptsne(x, perplexity = NA), "`perplexity` must be a number")
  expect_error(vptsne(x, vae = list()), "`vae` must be made by `vae_spec\\(\\)`")
  expect_error(vptsne(x, device = "gpu"), "`device` must be \"cpu\", \"cuda\"")
  expect_error(vptsne(x, refine = 1), "`refine` must be TRUE or FALSE")
  expect_error(vptsne(x, 4, refine = TRUE), "`n_components` must be at most 3")
  expect_error(vptsne(x, threads = 0), "`threads`")
  expect_error(vptsne(x, seed = "a"), "`seed`")
  expect_error(vae_spec(hidden = c(8, 0)), "`hidden`")
  expect_error(vae_spec(noise = "learnt"), "`noise`")
  expect_error(training_spec(schedule = "step"), "`schedule` must be one of")
  expect_error(preprocess_spec(features = NA), "`features`")
  expect_error(vptsne(x, network = network_spec(input = 5)), "decoder has 1")
  expect_error(vptsne(x, vae = NULL, training = training_spec(train_on = "prior")), "needs a VAE")
  expect_error(vptsne(x, vae = vae_spec(calibration_cells = 299)), "`calibration_cells`.*150")
})

test_that("methods refuse misspelt arguments", {
  fit <- quick_fit(blobs())
  expect_error(predict(fit, new_data = blobs()), "new_data")
  expect_error(predict(fit, blobs(), tpye = "latent"), "tpye")
  expect_error(score_cells(fit, blobs(), alhpa = 0.1), "alhpa")
  expect_error(simulate(fit, 3, sede = 1), "sede")
})

test_that("an edited spec is checked again", {
  training <- training_spec()
  training$steps <- -1
  expect_error(vptsne(blobs(), training = training), "`steps` must be")
  training <- training_spec()
  training$stpes <- 10
  expect_error(vptsne(blobs(), training = training), "stpes")
})

test_that("a diverging learning rate is named", {
  for (rate in c(100, 1e30)) {
    expect_error(
      quick_fit(blobs(), training = quick_training(learning_rate = rate)),
      "map diverged.*learning_rate.*training_spec"
    )
    expect_error(
      quick_fit(blobs(), vae = quick_vae(learning_rate = rate)),
      "VAE diverged.*learning_rate.*vae_spec"
    )
  }
})

test_that("oversized work is refused with the limit", {
  x <- blobs()
  expect_error(vptsne(x, network = network_spec(c(1e6, 1e6))), "the limit is 4 GB")
  expect_error(vptsne(x, vae = vae_spec(hidden = 1e12)), "the limit is 4 GB")
  expect_error(vptsne(x, vae = vae_spec(batch_size = 1e9)), "the limit is 4 GB")
  expect_error(vptsne(x, training = training_spec(batch_size = 1e5)), "`batch_size`.*8,192")
  expect_error(simulate(quick_fit(x), 1e9), "the limit is 4 GB")
  withr::local_options(vptsne.memory_limit = 1000)
  expect_error(vptsne(x), "vptsne.memory_limit")
})

test_that("only the public functions are exported, and methods are registered", {
  expect_setequal(getNamespaceExports("vptsne"), c(
    "read_fcs", "write_fcs", "compare_samples", "pseudobulk",
    "vptsne", "preprocess_spec", "vae_spec", "network_spec", "training_spec", "score_cells",
    "transfer_labels", "vptsne_model", "RunVPTSNE", "ProjectVPTSNE", "runVPTSNE",
    "calculateVPTSNE", "projectVPTSNE", "vptsne_devices", "tsne_layout", "embedding_quality",
    "feature_axes", "map_sample", "MapVPTSNE", "mapVPTSNE", "paper_preset", "mapping_report"
  ))
  fit <- quick_fit(blobs())
  expect_output(eval(quote(print(summary(fit))), list(fit = fit), globalenv()), "<vptsne>")
})
