test_that("forked workers can predict and fit after the parent has", {
  skip_on_os("windows")
  x <- blobs()
  fit <- quick_fit(x, threads = 2)
  forks <- function(fit, x) {
    library(vptsne)
    refit <- function() do.call(vptsne, c(list(x, threads = 2), fit$settings))$embedding
    refit()
    parallel::mclapply(1:2, function(i) list(predict(fit, x), refit()), mc.cores = 2)
  }
  expected <- rep(list(list(fit$embedding, fit$embedding)), 2)
  expect_identical(callr::r(forks, list(fit, x), timeout = 120), expected)
})

# Each call would take hours, so finishing at all shows that the interrupt was taken.
test_that("an interrupt stops long work and leaves R usable", {
  skip_on_os("windows")
  session <- callr::r_session$new()
  withr::defer(session$close())
  session$run(function(x) {
    library(vptsne)
    assign("x", x, globalenv())
  }, list(blobs()))
  calls <- expression(
    vptsne(x, vae = vae_spec(steps = 1e7)),
    vptsne(x, vae = NULL, training = training_spec(steps = 1e7)),
    tsne_layout(x, iterations = 1e7)
  )
  for (call in calls) {
    session$call(function(call) {
      tryCatch(eval(call, globalenv()), interrupt = function(condition) "interrupted")
    }, list(call))
    Sys.sleep(3)
    session$interrupt()
    expect_equal(session$poll_process(30000), "ready")
    expect_equal(session$read()$result, "interrupted")
  }
  expect_equal(session$run(function() nrow(vptsne::vptsne(iris[1:4])$embedding)), 150)
})
