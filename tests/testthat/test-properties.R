# Random valid inputs and settings. Each step must give a finite result or one of our own errors.

# Three times in four the values stay as they are.
random_change <- function(x) {
  some <- function(n) stats::runif(n) < 0.2
  change <- pick(
    function(x) 0 * x, function(x) x * !some(nrow(x)),
    function(x) t(t(x) * !some(ncol(x))), function(x) x[, !some(ncol(x)), drop = FALSE],
    function(x) x[rep(1, nrow(x)), , drop = FALSE], function(x) replace(x, 1, 1e30),
    function(x) x[, sample(ncol(x)), drop = FALSE], function(x) log1p(abs(x)), unname,
    function(x) 5 * sinh(pmin(x, 9)), function(x) x - mean(x)
  )
  change <- pick(identity, identity, identity, change)
  pick(identity, as.data.frame, function(x) Matrix::Matrix(x, sparse = TRUE))(change(x))
}

random_settings <- function(x) {
  n <- nrow(x)
  are_counts <- all(x >= 0 & x == round(x))
  likelihood <- if (are_counts) pick("gaussian", "negative_binomial") else "gaussian"
  transform <- pick(NULL, NULL, NULL, "asinh", if (all(x >= 0)) "counts", "none")
  list(
    n_components = pick(1, 2, 2, 5), loss = pick("tsne", "umap"),
    refine = pick(FALSE, FALSE, FALSE, TRUE),
    preprocess = preprocess_spec(
      if (likelihood == "gaussian") transform, n_features = pick(NULL, NULL, 2),
      scale = pick(NULL, TRUE), n_pcs = pick(NULL, 0, 3)
    ),
    vae = pick(NULL, vae_spec(steps = 4), vae_spec(steps = 4, likelihood = likelihood)),
    training = training_spec(steps = 3, metric = pick("euclidean", "cosine")),
    labels = pick(NULL, groups(n, 3), replace(sample(4, n, TRUE), 1, NA)),
    batch = if (n >= 20) pick(NULL, NULL, groups(n, 2), replace(rep(1, n), 1:2, 2)),
    seed = 1, threads = 1
  )
}

test_that("random inputs give finite results or our own errors", {
  path <- withr::local_tempfile()
  answered <- 0
  cases <- as.numeric(Sys.getenv("VPTSNE_CASES", 60))
  for (seed in seq_len(cases)) {
    withr::local_seed(seed)
    attempt <- function(code) {
      tryCatch(suppressMessages(withCallingHandlers(code, warning = function(warning) {
        expect(inherits(warning, "rlang_warning"), paste("Case", seed, conditionMessage(warning)))
        invokeRestart("muffleWarning")
      })), error = function(error) {
        said <- conditionMessage(error)
        ours <- inherits(error, "rlang_error") && !grepl("engine failed|cli", said)
        expect(ours, paste("Case", seed, said))
        NULL
      })
    }
    make <- random_source()
    n <- pick(10, 13, 31, 120)
    reference <- make(n, 1)
    fit <- attempt(do.call(vptsne, c(list(random_change(reference)), random_settings(reference))))
    if (is.null(fit)) next
    saveRDS(fit, path)
    fit <- readRDS(path)
    m <- pick(1, 2, 9, 11, 40)
    new <- random_change(make(m, 2))
    batch <- pick(NULL, "new", groups(m, 2))
    mapped <- attempt(map_sample(fit, new, batch))
    results <- list(
      fit$embedding, attempt(predict(fit, new, batch = batch)), mapped$embedding,
      if (is.null(fit$settings$vae)) 0 else attempt(score_cells(fit, new, batch = batch)),
      mapped$cells$novelty
    )
    expect(all(is.finite(unlist(results))), paste("Case", seed, "is not finite."))
    answered <- answered + all(lengths(results) > 0)
  }
  expect_gte(answered, 0.75 * cases)
})
