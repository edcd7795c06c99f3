# Runs fits in a new R process, on the CUDA emulator or on a real GPU.

# Runs `work` in a new R process whose CUDA driver is the emulator, with settings such as
# `BYTES = 1e6` (see tests/emulator/driver.cpp). `make test` builds it.
on_emulator <- function(work, arguments = list(), ..., variant = "sound") {
  folder <- file.path(Sys.getenv("VPTSNE_EMULATOR"), variant)
  skip_if_not(file.exists(file.path(folder, "libcuda.so")), "The CUDA emulator is not built.")
  skip_if(any(grepl("built without CUDA", vptsne_devices()$reason)), "Built without CUDA.")
  settings <- vapply(list(...), format, "", scientific = FALSE)
  names(settings) <- sprintf("EMULATED_%s", names(settings))
  path <- paste(folder, Sys.getenv("LD_LIBRARY_PATH"), sep = ":")
  in_new_process(work, arguments, c(LD_LIBRARY_PATH = path, settings))
}

# The amounts that the emulator logs during a fit, by event.
driver_events <- function(arguments) {
  log <- withr::local_tempfile()
  on_emulator(function(arguments) do.call(vptsne, arguments), list(arguments), LOG = log)
  events <- utils::read.table(log, col.names = c("event", "amount"))
  split(events$amount, events$event)
}

# Runs `work` on a real GPU under `make test-gpu`, and otherwise on the emulator.
on_gpu <- function(work, arguments = list()) {
  real <- nzchar(Sys.getenv("VPTSNE_TEST_GPU"))
  if (real) in_new_process(work, arguments) else on_emulator(work, arguments)
}

# Returns the result, or the error's message followed by anything that was printed.
in_new_process <- function(work, arguments, variables = character()) {
  environment(work) <- globalenv()
  output <- withr::local_tempfile()
  result <- callr::r(function(work, arguments) {
    library(vptsne)
    tryCatch(do.call(work, arguments), error = conditionMessage)
  }, list(work, arguments), env = c(callr::rcmd_safe_env(), variables), stderr = output)
  if (is.character(result)) gsub("\\s+", " ", c(result, readLines(output))) else result
}

# The arguments of a fit that is short enough to emulate, and for rounding not to build up.
tiny_fit <- function(x, ..., steps = 8, vae = list(), network = list(), training = list()) {
  vae <- c(vae, hidden = 12, latent = 3, steps = steps, batch_size = 130, importance_samples = 2)
  training <- c(training, steps = steps, batch_size = 130, learning_rate = 1e-3)
  list(
    x, ..., vae = do.call(vae_spec, vae),
    network = do.call(network_spec, c(list(c(9, 7)), network)),
    training = do.call(training_spec, training), seed = 1
  )
}

fit_and_ask <- function(arguments, device) {
  fit <- do.call(vptsne, c(arguments, device = device))
  x <- arguments[[1]]
  list(
    fit = fit, embedding = predict(fit, x, device = device),
    log_lik = score_cells(fit, x, device = device)$log_lik,
    reconstruction = predict(fit, x, type = "reconstruction", device = device)
  )
}
