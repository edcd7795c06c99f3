#' Describe a model
#'
#' `print()` shows the data's size, what its values were taken to be, and the main settings.
#' `summary()` adds the models' sizes, their final losses and the calibration.
#'
#' @param x,object A model from [vptsne()].
#' @param ... Ignored.
#' @return `print()` returns `x` invisibly. `summary()` returns a list that prints as a report, with
#'   `n_cells`, `n_features`, `settings`, `batches`, and a data frame `stages` of each network's
#'   `parameters`, `steps` and final `loss`.
#' @examples
#' fit <- vptsne(iris[1:4], seed = 1)
#' summary(fit)
#' @method print vptsne
#' @export
print.vptsne <- function(x, ...) {
  check_model(x)
  cat(describe_model(c(x$input, x[c("settings", "batches")])), sep = "\n")
  invisible(x)
}

#' @rdname print.vptsne
#' @method summary vptsne
#' @export
summary.vptsne <- function(object, ...) {
  check_model(object)
  last <- object$history[!duplicated(object$history$stage, fromLast = TRUE), ]
  networks <- list(vae = object$parameters$generator$vae, map = object$parameters$map)
  stages <- data.frame(
    parameters = lengths(lapply(networks, `[[`, "parameters"))[substr(last$stage, 1, 3)],
    steps = last$step,
    loss = last$loss,
    row.names = last$stage
  )
  fields <- c(object$input[c("n_cells", "n_features")], object[c("settings", "batches")])
  fields[c("kind", "whole")] <- list(object$input$kind, object$input$whole)
  fields$instrument <- object$input$instrument
  fields$stages <- stages
  structure(fields, class = "summary.vptsne")
}

#' @method print summary.vptsne
#' @export
print.summary.vptsne <- function(x, ...) {
  cat(describe_model(x), "", sep = "\n")
  print(x$stages, digits = 4)
  held_out <- x$settings$vae$calibration_cells
  if (!is.null(held_out)) {
    cat("\np-values are ranks among", big(held_out), "held-out cells.\n")
  }
  invisible(x)
}

describe_model <- function(x) {
  batches <- if (nlevels(x$batches) > 1) paste(",", nlevels(x$batches), "batches")
  c(
    paste0("<vptsne> ", big(x$n_cells), " cells, ", big(x$n_features), " features", batches),
    describe_settings(x$settings, x)
  )
}

# `input` has the `kind` of values, except in a model of format 1.
describe_settings <- function(settings, input) {
  lines <- c(
    Instrument = describe_cytometer(input$instrument),
    Values = if (!is.null(input$kind)) describe_kind(input$kind, input$whole),
    Preprocessing = describe_preprocess(settings$preprocess),
    VAE = if (is.null(settings$vae)) "none" else describe_vae(settings$vae),
    Map = toString(c(describe_map(settings), if (settings$refine) "refined")),
    Seed = format(settings$seed, scientific = FALSE)
  )
  paste(format(paste0(names(lines), ":")), lines)
}

describe_cytometer <- function(instrument) {
  if (!is.null(instrument)) {
    toString(c(encodeString(as.character(instrument$name)), paste(instrument$kind, "cytometry")))
  }
}

describe_map <- function(settings) {
  network <- settings$network
  if (is.null(network)) {
    return(paste0("the VAE's ", settings$n_components, "-D code"))
  }
  input <- if (is.numeric(network$input)) paste("hidden layer", network$input) else network$input
  stages <- paste(big(settings$training$steps), loss_names[settings$loss], "steps")
  c(
    paste0(settings$n_components, "-D from the ", input %||% "features"),
    if (!is.null(network$image)) paste("filters", paste(network$filters, collapse = "-")),
    describe_layers(network$hidden),
    paste("perplexity", signif(settings$perplexity, 3)),
    paste(stages, collapse = " then "),
    if (isTRUE(network$prototypes > 0)) paste("up to", big(network$prototypes), "prototypes")
  )
}

describe_preprocess <- function(spec) {
  toString(c(
    switch(spec$transform,
      none = "no transform",
      counts = "log-normalised counts",
      asinh = paste0("asinh(x / ", paste(unique(range(spec$cofactor)), collapse = " to "), ")")
    ),
    paste(big(spec$n_features), "features"),
    if (spec$scale) "scaled",
    if (spec$n_pcs > 0) paste(spec$n_pcs, "principal components")
  ))
}

describe_vae <- function(spec) {
  toString(c(
    paste(spec$likelihood, "likelihood"),
    describe_layers(spec$hidden),
    paste(spec$latent, "latent"),
    paste(big(spec$steps), "steps")
  ))
}

describe_layers <- function(hidden) {
  if (length(hidden) > 0) paste("layers", paste(hidden, collapse = "-")) else "linear"
}
