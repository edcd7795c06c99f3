test_that("a setting that cannot take effect is named, and indeed changes nothing", {
  x <- blobs(60)
  layout <- list(loss = "layout", training = list(layout = x[, 1:2]))
  # What is changed, to what, and the other arguments.
  cases <- list(
    list("network", min_dist = 0.5), list("network", filters = 4),
    list("network", dof = 2, list(loss = "umap")),
    list("network", activation = "relu", list(network = list(hidden = numeric()))),
    list("training", gravity = 1, list(loss = "umap")), list("training", negative_samples = 2),
    list("training", steps = 7, list(network = NULL)),
    list("training", layout = x[, 1:2], list(network = NULL)),
    list("training", init = "random", layout), list("training", exaggeration = 5, layout),
    list("training", exaggeration_span = 0.9, list(training = list(exaggeration = 1))),
    list("training", clip_layers = TRUE, list(training = list(clip_norm = Inf, init = "random"))),
    list("vae", kl_warmup = 0.9, list(vae = list(beta = 0))),
    list("preprocess", clip = 1),
    list("preprocess", cofactor = 150, list(preprocess = list(transform = "none"))),
    list("preprocess", n_features = 2, list(preprocess = list(features = 1:5)))
  )
  fit <- function(arguments) {
    usual <- list(vae = list(steps = 5), training = list(batch_size = NULL), preprocess = list())
    if (!"network" %in% names(arguments) || !is.null(arguments$network)) usual$training$steps <- 5
    arguments <- utils::modifyList(usual, arguments, keep.null = TRUE)
    for (spec in names(Filter(is.list, arguments))) {
      arguments[[spec]] <- do.call(paste0(spec, "_spec"), arguments[[spec]])
    }
    do.call(vptsne, c(list(x), arguments, seed = 1))
  }
  for (case in cases) {
    others <- if (length(case) > 2) case[[3]] else list()
    expect_silent(plain <- fit(others))
    change <- stats::setNames(list(case[2]), case[[1]])
    named <- paste0("`", case[[1]], "_spec(", names(case)[2], ")` has no effect")
    expect_warning(changed <- fit(utils::modifyList(others, change)), named, fixed = TRUE)
    expect_identical(changed$embedding, plain$embedding, label = named)
    expect_silent(do.call(vptsne, c(list(x), plain$settings)))
  }
})

test_that("settings that take effect in any stage pass in silence", {
  network <- network_spec(dof = 2, min_dist = 0.5)
  training <- quick_training(5, gravity = 1, negative_samples = 2)
  loss <- c("tsne", "umap")
  expect_silent(quick_fit(blobs(), loss = loss, network = network, training = training))
  expect_silent(tsne_layout(blobs(), method = "barnes_hut", theta = 0.2, iterations = 1))
})

test_that("other functions name their idle arguments too", {
  x <- blobs(60)
  fit <- quick_fit(x, vae = NULL)
  withr::local_pdf(NULL)
  calls <- alist(
    theta = tsne_layout(x, theta = 0.2), precision = tsne_layout(x, precision = 0.5),
    watch_every = tsne_layout(x, watch_every = 5),
    clip = tsne_layout(x, preprocess = preprocess_spec(clip = 1)),
    clip = embedding_quality(x, fit, preprocess = preprocess_spec(clip = 1)),
    perplexity = vptsne(x, perplexity = 5, network = NULL, vae = quick_vae()),
    batch = predict(fit, batch = "a"), batch = plot(fit, batch = "a"),
    colour = plot(fit, colour = groups(60), type = "training"),
    alpha = projectVPTSNE(as_sce(x), fit, assay.type = "counts", alpha = 0.01),
    transposed = quick_sce(as_sce(x), transposed = TRUE)
  )
  for (i in seq_along(calls)) {
    expect_warning(eval(calls[[i]]), names(calls)[i], class = "vptsne_idle_setting")
  }
})
