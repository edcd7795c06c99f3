# Estimates the memory that work will need, and refuses oversized work beforehand, because a failed
# allocation in the engine would abort R.

check_memory <- function(bytes, what, cure, call = caller_env()) {
  limit <- memory_limit(call)
  if (bytes > limit) {
    cli::cli_abort(c(
      "{what} would need {signif(bytes / 1e9, 3)} GB of memory; the limit is {limit / 1e9} GB.",
      i = "{cure}, or raise {.code options(vptsne.memory_limit)}."
    ), call = call)
  }
}

memory_limit <- function(call = NULL) {
  limit <- getOption("vptsne.memory_limit", 4e9)
  check_number(limit, above = 0, max = Inf, arg = "options(vptsne.memory_limit)", call = call)
  limit
}

check_fit_memory <- function(settings, n_cells, call = caller_env()) {
  vae <- settings$vae
  width <- feature_width(settings$preprocess)
  n <- min(n_cells, settings$training$max_cells)
  check_memory(
    8 * (n_cells * width + max(n, simulated_cells(settings, n)) * map_input_width(settings)),
    "Holding the cells' features densely", "Reduce them with `preprocess_spec(n_pcs)`", call
  )
  if (!is.null(vae)) {
    widths <- c(width, vae$hidden, (2 + vae$flow) * vae$latent, decoder_widths(settings)[-1])
    check_memory(
      (1 + vae$batch_norm) * network_bytes(widths, vae$batch_size) +
        32 * vae$prior_components * vae$latent^2,
      "The VAE", "Lower `hidden`, `latent` or `batch_size` in `vae_spec()`", call
    )
  }
  if (!is.null(settings$network)) check_map_memory(settings, n, call)
  if (uses_graph(settings) || settings$refine) {
    check_memory(
      48 * (1 + settings$refine) * n * settings$perplexity, "The neighbour graph",
      "Lower `perplexity`", call
    )
  }
}

check_map_memory <- function(settings, n, call) {
  network <- settings$network
  batch <- settings$training$batch_size
  inputs <- map_input_width(settings)
  convolutions <- 0
  if (!is.null(network$image)) {
    filters <- network$filters
    pixels <- vapply(0:length(filters), function(halved) prod(ceiling(network$image / 2^halved)), 0)
    inputs <- pixels[length(pixels)] * filters[length(filters)]
    convolutions <- 36 * batch * sum(pixels[-length(pixels)] * filters) +
      9 * network_bytes(c(1, rep(filters, each = 2)), batch)
  }
  dense <- network_bytes(c(inputs, network$hidden, settings$n_components), batch)
  check_memory(
    convolutions + (1 + network$batch_norm) * dense, "The map network",
    "Lower its layers' sizes in `network_spec()`, or `training_spec(batch_size)`", call
  )
  check_memory(
    8 * n * max(network$hidden[settings$training$affinity_layer], 0),
    "Holding a hidden layer's values", "Choose a narrower `affinity_layer`", call
  )
  # Repulsion is exact within a minibatch, so a step's time grows with the square of its size.
  check_whole(batch, min = 4, max = 8192, arg = "batch_size", call = call)
}

# The bytes needed to train dense layers of these `widths` on minibatches of `batch` cells. Each
# shard of 128 cells has its own gradient, and each cell has three 4-byte values per unit.
network_bytes <- function(widths, batch) {
  widths <- as.numeric(widths)
  parameters <- sum((utils::head(widths, -1) + 1) * widths[-1])
  4 * (parameters * (8 + ceiling(batch / 128)) + 3 * batch * sum(widths))
}

# R lets garbage grow in proportion to the memory in use, which for millions of cells would double
# the peak. A collection takes a tenth of a second, so it is skipped for smaller inputs.
collect_garbage <- function(n_cells) {
  if (n_cells > 2e6) gc()
}
