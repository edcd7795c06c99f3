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
  skip_if(!nzchar(Sys.which("perl")), "Perl is missing.")
  script <- withr::local_tempfile()
  writeLines(deparse(quote({
    library(vptsne)
    x <- iris[1:4]
    calls <- expression(
      vptsne(x, vae = vae_spec(steps = 1e7)),
      vptsne(x, vae = NULL, training = training_spec(steps = 1e7)),
      tsne_layout(x, iterations = 1e7)
    )
    for (call in calls) {
      tryCatch({
        message("started")
        eval(call)
      }, interrupt = function(condition) message("interrupted"))
    }
    message(nrow(vptsne(x)$embedding))
  })), script)
  # A shell's background jobs ignore SIGINT, and R 4.5 hands that on. Perl resets it.
  rscript <- file.path(R.home("bin"), "Rscript")
  child <- callr::process$new(
    "perl", c("-e", "$SIG{INT} = 'DEFAULT'; exec @ARGV", rscript, script),
    stderr = "|", env = c("current", R_LIBS = paste(.libPaths(), collapse = ":"), R_TESTS = "")
  )
  withr::defer(child$kill())
  next_line <- function() {
    for (second in 1:60) {
      line <- child$read_error_lines(1)
      if (length(line) == 1) return(line)
      child$poll_io(1000)
    }
  }
  for (call in 1:3) {
    expect_equal(next_line(), "started")
    Sys.sleep(2)
    child$interrupt()
    expect_equal(next_line(), "interrupted")
  }
  expect_equal(next_line(), "150")
})
