#' Write a report on a mapped sample
#'
#' One HTML page to send to a colleague. It opens with a sentence for each finding, a row for each
#' sample, and the samples' shares and their comparison. Then come the map, with zoom and hover; the
#' novel populations, responses and labels, each with its genes; and what was removed.
#' It needs no other file and no network. Writing it needs rmarkdown, plotly and pandoc.
#'
#' The map shows up to 15,000 of the sample's cells, with their names, and rare kinds are kept
#' whole. So the page stays under 10 MB. All counts are of every cell.
#'
#' @param mapped A result of [map_sample()]. [MapVPTSNE()] and [mapVPTSNE()] keep one in the object.
#' @param file The path to write. A file that is there is replaced.
#' @param title The page's heading.
#' @param group,... With `group`, the groups' shares are tested by [compare_samples()], which also
#'   takes the rest.
#' @return `file`, invisibly.
#' @examplesIf rlang::is_installed(c("rmarkdown", "plotly")) && rmarkdown::pandoc_available()
#' known <- seq(51, 150, by = 2)
#' fit <- vptsne(iris[known, 1:4], labels = iris$Species[known], seed = 1)
#' mapping_report(map_sample(fit, iris[-known, 1:4]), tempfile(fileext = ".html"))
#' @export
mapping_report <- function(mapped, file, title = "Mapping report", group = NULL, ...) {
  rlang::check_required(mapped)
  rlang::check_required(file)
  check_mapping(mapped)
  check_destination(file)
  if (!rlang::is_string(title)) abort_argument(title, "one string", FALSE, "title", environment())
  rlang::check_installed(c("rmarkdown", "htmltools", "plotly"), "to write a report.")
  if (!rmarkdown::pandoc_available("2.0")) {
    cli::cli_abort(c(
      "Writing a report takes pandoc 2 or newer, and none was found.",
      i = "Install it from {.url https://pandoc.org}, or work in RStudio, which has its own."
    ))
  }
  if (is.null(group)) rlang::check_dots_empty()
  comparison <- if (!is.null(group)) compare_samples(mapped, group, ...)
  # Rendering leaves files beside its input and output, so both are in a folder of their own.
  folder <- tempfile("report")
  dir.create(folder)
  on.exit(unlink(folder, recursive = TRUE))
  file.copy(dir(system.file("report", package = "vptsne"), full.names = TRUE), folder)
  format <- rmarkdown::html_document(
    theme = NULL, highlight = NULL, mathjax = NULL, css = "report.css",
    pandoc_args = c("--metadata", "pagetitle=vptsne report")
  )
  shown <- list(mapped = mapped, title = title, group = group, comparison = comparison)
  scope <- list2env(shown, parent = environment(mapping_report))
  page <- render_apart(file.path(folder, "report.Rmd"), format, scope)
  if (!suppressWarnings(file.copy(page, file, overwrite = TRUE, copy.mode = FALSE))) {
    cli::cli_abort(c(
      "{.arg file} could not be written: {.file {file}}.",
      i = "Check that you may write there, and that the disk has room."
    ))
  }
  invisible(file)
}

check_destination <- function(file, call = caller_env()) {
  if (!rlang::is_string(file) || !nzchar(file) || dir.exists(file)) {
    abort_argument(file, "the path of a file to write", FALSE, "file", call)
  }
  if (grepl("[.](pdf|docx?|png|md)$", file, ignore.case = TRUE)) {
    cli::cli_abort(c(
      "{.arg file} is {.file {basename(file)}}, but the report is an HTML page.",
      i = "End its name in {.val .html}. A browser can print it as a PDF."
    ), call = call)
  }
  if (!dir.exists(dirname(file))) {
    cli::cli_abort(c(
      "{.arg file} is in a folder that does not exist: {.file {dirname(file)}}.",
      i = "Create it first."
    ), call = call)
  }
}

# Renders with knitr's default chunk options, since the caller may be a document that is itself
# being knitted.
render_apart <- function(template, format, scope) {
  outer <- knitr::opts_chunk$get()
  on.exit(knitr::opts_chunk$restore(outer))
  knitr::opts_chunk$restore()
  rlang::local_options(knitr.duplicate.label = "allow")
  rmarkdown::render(template, format, envir = scope, quiet = TRUE)
}
