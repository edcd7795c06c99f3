try_gpu <- function(device = "cuda") vptsne(iris[1:4], device = device)

# The loss ignores a shift of the whole map, so rounding alone decides where it drifts.
centred <- function(map) sweep(map, 2, colMeans(map))

test_that("a fit on the GPU matches the CPU's, and each model works on the other device", {
  cases <- list(
    tiny_fit(blobs(150)),
    tiny_fit(
      blobs(150), n_components = 3, vae = list(noise = "learned"),
      training = list(affinities = "batch", train_on = "posterior", metric = "cosine")
    ),
    tiny_fit(
      blobs(150), loss = c("largevis", "umap"), steps = 4,
      vae = list(flow = 2, corruption = 0.2), network = list(image = c(4, 2), filters = 2),
      training = list(affinity_layer = 0:1, clip_layers = TRUE, clip_loss = 4)
    ),
    tiny_fit(
      blobs(150), steps = 4, vae = list(annealing_steps = 1), network = list(batch_norm = TRUE),
      training = list(optimiser = "rmsprop", init = "isomap")
    ),
    tiny_fit(
      blobs(150), loss = c("tsne", "batch_umap"), steps = 3, vae = list(batch_norm = TRUE),
      training = list(affinities = "sampled", train_on = "codes")
    ),
    tiny_fit(counts(150, 70), vae = list(likelihood = "negative_binomial")),
    tiny_fit(1 * (blobs(150) > 0) + 0, vae = list(likelihood = "bernoulli"))
  )
  for (arguments in cases) {
    cpu <- fit_and_ask(arguments, "cpu")
    gpu <- on_gpu(function(ask, arguments, model) {
      c(ask(arguments, "cuda"), list(moved = predict(model, arguments[[1]], device = "cuda")))
    }, list(rlang::set_env(fit_and_ask, globalenv()), arguments, cpu$fit))
    expect_equal(centred(gpu$embedding), centred(cpu$embedding), tolerance = 2e-3)
    expect_equal(gpu[3:4], cpu[3:4], tolerance = 2e-3)
    expect_equal(gpu$fit$history, cpu$fit$history, tolerance = 2e-3)
    expect_identical(gpu$embedding, gpu$fit$embedding)
    expect_equal(gpu$moved, cpu$embedding, tolerance = 1e-5)
    expect_equal(predict(gpu$fit, arguments[[1]]), gpu$embedding, tolerance = 1e-5)
  }
})

test_that("a map with prototypes on the GPU matches the CPU's", {
  arguments <- tiny_fit(blobs(150), network = list(prototypes = 30))
  cpu <- do.call(vptsne, arguments)
  gpu <- on_gpu(function(arguments, model) {
    fit <- do.call(vptsne, c(arguments, device = "cuda"))
    list(fit = fit, moved = predict(model, arguments[[1]], device = "cuda"))
  }, list(arguments, cpu))
  expect_equal(gpu$moved, cpu$embedding, tolerance = 1e-3)
  expect_equal(gpu$fit$history, cpu$history, tolerance = 2e-3)
  expect_equal(predict(gpu$fit, arguments[[1]]), gpu$fit$embedding, tolerance = 1e-3)
  # The layout amplifies rounding, so only its distances are compared.
  expect_gt(cor(dist(gpu$fit$embedding), dist(cpu$embedding)), 0.95)
})

test_that("layouts and refinement on the GPU match the CPU's", {
  x <- blobs(200)[c(1:200, 1, 1), ]
  layouts <- function(x, fit, device) {
    run <- function(...) tsne_layout(x, ..., learning_rate = 10, seed = 1, device = device)
    list(
      exact = run(iterations = 12, coarse_iterations = 5),
      tree = run(3, method = "barnes_hut", init = x[, 1:3], iterations = 12, early_iterations = 0),
      refined = do.call(vptsne, c(fit, device = device))$parameters$reference$divergence
    )
  }
  arguments <- list(x, tiny_fit(blobs(60), refine = TRUE, steps = 2))
  cpu <- do.call(layouts, c(arguments, "cpu"))
  gpu <- on_gpu(layouts, c(arguments, "cuda"))
  expect_equal(gpu$exact[, ], cpu$exact[, ], tolerance = 1e-2)
  expect_equal(gpu$tree[, ], cpu$tree[, ], tolerance = 1e-2)
  expect_identical(gpu$tree[201, ], gpu$tree[1, ])
  expect_equal(gpu$refined / cpu$refined, 1, tolerance = 0.3)
  expect_error(tsne_layout(x, method = "fft", device = "cuda"), "for the CPU")
})

test_that("a step is replayed whole, and neither waits for the device nor sends it data", {
  traffic <- function(steps) {
    events <- driver_events(c(tiny_fit(blobs(150), steps = steps), device = "cuda"))
    c(lengths(events[c("wait", "launch")]), bytes = sum(events$upload))
  }
  # A hundred more steps of each network. The VAE's gather features and targets, the map's inputs.
  expect_equal(traffic(110) - traffic(10), c(wait = 0, launch = 300, bytes = 100 * 3 * 130 * 4))
})

test_that("a large fit's step is few kernels, and those that multiply can fill a GPU", {
  training <- training_spec(1, 1024, init = "random", input_noise = 0)
  events <- driver_events(list(blobs(40), vae = NULL, training = training, device = "cuda"))
  # The step is twelve kernels, and one more then projects the cells.
  step <- head(tail(events$kernel, 13), 12)
  expect_gte(min(step[c(forward = 2, repulsion = 5, backward = 8, gradient = 9)]), 40)
})

test_that("tasks share one stream", {
  log <- withr::local_tempfile()
  on_emulator(function(fit, x) {
    for (i in 1:3) predict(fit, x, device = "cuda")
  }, list(quick_fit(blobs(40)), blobs(40)), LOG = log)
  expect_equal(sum(readLines(log) == "stream 1"), 1)
})

test_that("data larger than the device's memory goes in blocks, with the same result", {
  x <- blobs(16000, p = 40)
  arguments <- tiny_fit(x, steps = 2, training = list(affinities = "batch", input_noise = 0))
  work <- function(arguments) do.call(vptsne, c(arguments, device = "cuda"))$embedding
  small <- on_emulator(work, list(arguments), BYTES = 4 * length(x) - 1e5, POOLS = 0)
  expect_equal(centred(small), centred(do.call(vptsne, arguments)$embedding), tolerance = 2e-3)
})

test_that("a broken kernel is refused on first use", {
  expect_match(on_emulator(try_gpu, variant = "wrong-sign"), "disagree on the t-SNE loss")
  expect_match(on_emulator(try_gpu, variant = "no-barrier"), "disagree on dense layers")
  expect_match(on_emulator(try_gpu, variant = "global-overrun"), "ILLEGAL_ADDRESS")
  expect_match(on_emulator(try_gpu, variant = "shared-overrun"), "ILLEGAL_ADDRESS")
})

test_that("an unusable GPU gives the cause and the cure, and prints nothing else", {
  expect_match(on_emulator(try_gpu, START = 34), "^`device` cannot.*a stub.*stubs folder")
  expect_match(on_emulator(try_gpu, VERSION = 10020), "too old.*CUDA 10.2.*Update")
  expect_match(on_emulator(try_gpu, START = 100), "no such GPU: it found 0")
  expect_match(on_emulator(try_gpu, START = 803), "error 803")
  expect_match(on_emulator(try_gpu, list("cuda:1")), "no such GPU: it found 1.*from 0")
  expect_match(on_emulator(try_gpu, CAPABILITY = 5), "capability is 5.0.*6.0")
  expect_match(on_emulator(try_gpu, BYTES = 1e5), "too little free memory")
  outgrow <- function() {
    vptsne(iris[1:4], vae = NULL, network = network_spec(c(999, 999)), device = "cuda")
  }
  expect_match(on_emulator(outgrow, BYTES = 5e6), "too little free memory.*smaller layers")
  expect_match(on_emulator(function() {
    vptsne_devices()
    child <- function(i) tryCatch(vptsne(iris[1:4], device = "cuda"), error = conditionMessage)
    parallel::mclapply(1:2, child, mc.cores = 2)[[1]]
  }), "forked.*socket workers")
})

test_that("devices are listed, with why not", {
  listed <- on_emulator(function() vptsne_devices())
  expect_equal(listed$device, c("cpu", "cuda"))
  expect_equal(as.list(listed[2, 2:4]), list(name = "Emulated GPU", memory = 2^30, usable = TRUE))
  expect_match(on_emulator(function() vptsne_devices(), CAPABILITY = 3)$reason[2], "too old")
})

test_that("without a driver, asking for CUDA says so", {
  devices <- vptsne_devices()
  skip_if_not(grepl("No NVIDIA driver|built without CUDA", devices$reason[2]))
  expect_equal(devices$usable, c(TRUE, FALSE))
  message <- "^`device` cannot be used: (no NVIDIA driver|vptsne was built without CUDA)"
  expect_match(in_new_process(try_gpu, list()), message)
  expect_error(predict(quick_fit(blobs()), blobs(), device = "cuda"), "cannot be used")
})
