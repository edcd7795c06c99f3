# Runs the engine's tasks, shows their progress and raises their errors. Also resolves the threads
# and the seed that they take.

# Runs a task of the Rust engine in the background and waits for it. Leaving this function for any
# reason, Ctrl-C included, stops the task.
run_engine <- function(task, arguments, threads, verbose = FALSE, call = caller_env()) {
  started <- .Call(wrap__job_start, task, arguments, threads)
  abort_on_failure(started, call)
  on.exit(.Call(wrap__job_stop, started$job))

  if (verbose) {
    cli::cli_progress_bar(total = 100, auto_terminate = FALSE, format = paste(
      "{cli::pb_spin} {cli::pb_status} {cli::pb_bar} {cli::pb_percent} [{cli::pb_elapsed}]"
    ))
  }
  repeat {
    state <- .Call(wrap__job_poll, started$job, 0.05)
    abort_on_failure(state, call, arguments[["file"]])
    if (!is.null(state$value)) {
      # Benchmarks set this option to a function, to receive the time that each stage took.
      getOption("vptsne.timer", function(...) NULL)(state$stages, state$seconds)
      return(state$value)
    }
    if (verbose) {
      cli::cli_progress_update(set = floor(100 * state$done), status = stage_label(state$stage))
    }
    # R checks for an interrupt while it sleeps. Windows rounds the time to milliseconds and makes
    # no check if that gives 0, so the sleep cannot be shorter.
    Sys.sleep(0.001)
  }
}

stage_label <- function(stage) {
  switch(stage,
    selecting = "Selecting features",
    pca = "Finding components",
    batches = "Aligning batches",
    sampling = "Choosing cells",
    vae = "Training the VAE",
    states = "Summarising the reference",
    labels = "Learning the labels",
    prior = "Fitting the prior",
    prototypes = "Finding prototypes",
    neighbours = "Finding neighbours",
    map = "Training the map",
    affinities = "Weighing neighbours",
    layout = "Laying out cells",
    scoring = "Scoring cells",
    projecting = "Projecting cells",
    "Preparing cells"
  )
}

abort_on_failure <- function(state, call, file = NULL) {
  if (is.null(state$failure)) {
    return(invisible())
  }
  if (startsWith(state$failure, "gpu_")) {
    cli::cli_abort(c(
      "{.arg device} cannot be used: {state$detail}.",
      i = gpu_cure(state$failure),
      i = "Or use {.code device = \"cpu\"}. {.fn vptsne_devices} lists what is usable."
    ), call = call)
  }
  if (state$failure == "unreadable") abort_unreadable(file, state$detail, call)
  message <- switch(state$failure,
    no_variation = c(
      "There is nothing to learn: the cells are all equal.",
      i = "At least one feature must vary among the cells that the model is trained on."
    ),
    diverged = switch(state$detail,
      vae = c(
        "Training the VAE diverged.",
        i = "Lower {.arg learning_rate} or {.arg corruption} in {.fn vae_spec}."
      ),
      layout = c("The layout diverged.", i = "Lower {.arg learning_rate}, or shrink {.arg init}."),
      c("Training the map diverged.", i = "Lower {.arg learning_rate} in {.fn training_spec}.")
    ),
    c("The engine failed: {state$detail}", i = "This is a fault in vptsne. Please report it.")
  )
  cli::cli_abort(message, call = call)
}

resolve_threads <- function(threads, call = caller_env()) {
  threads <- threads %||% getOption("vptsne.threads")
  check_whole(threads, min = 1, max = 256, null = TRUE, call = call)
  # R CMD check allows two cores at most. Beyond 16 threads, a default fit gains little.
  checking <- !tolower(Sys.getenv("_R_CHECK_LIMIT_CORES_")) %in% c("", "false")
  threads %||% min(.Call(wrap__available_cores), if (checking) 2 else 16)
}

resolve_seed <- function(seed, call = caller_env()) {
  limit <- .Machine$integer.max
  check_whole(seed, min = -limit, max = limit, null = TRUE, call = call)
  seed %||% sample.int(limit, 1)
}

# The engine's seeds are unsigned.
engine_seed <- function(seed) {
  seed %% 2^32
}
