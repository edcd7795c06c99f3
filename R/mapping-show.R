#' Print a mapped sample
#'
#' Lists the labels found, the novel populations, any near miss, the responses, the artefacts, and
#' what was removed from each sample.
#'
#' @param x A result of [map_sample()].
#' @param ... Not used.
#' @return `x`, invisibly.
#' @seealso [plot.vptsne_mapping()], [mapping_report()]
#' @examples
#' known <- seq(51, 150, by = 2)
#' fit <- vptsne(iris[known, 1:4], labels = iris$Species[known], seed = 1)
#' print(map_sample(fit, iris[-known, 1:4]))
#' @method print vptsne_mapping
#' @export
print.vptsne_mapping <- function(x, ...) {
  cat(describe_mapping(x), sep = "\n")
  invisible(x)
}

describe_mapping <- function(x) {
  kinds <- x$composition[is.na(x$composition$population) & x$composition$cells > 0, ]
  labels <- sort(stats::setNames(kinds$cells, kinds$kind), decreasing = TRUE)
  heading <- paste0(
    "<vptsne_mapping> ", count_of(nrow(x$cells), "cell"), " in ",
    count_of(nrow(x$samples), "sample"), ", with ",
    count_of(nrow(x$populations), "novel population")
  )
  found <- x$populations
  populations <- paste0(
    "Novel ", found$population, ": ", big(found$cells), " cells", clause("nearest to", found$label),
    clause("gained", found$gained), clause("lost", found$lost),
    ifelse((found$in_controls %||% FALSE) %in% TRUE, "; in the controls too", ""),
    recycle0 = TRUE
  )
  samples <- paste0(
    "Removed from ", encodeString(x$samples$sample, quote = "\""), ": an effect of ",
    signif(x$samples$effect, 2), clause("raised", x$samples$raised),
    clause("lowered", x$samples$lowered),
    recycle0 = TRUE
  )
  counts <- toString(first_of(paste0(encodeString(names(labels)), " (", big(labels), ")"), 12))
  known <- if (length(labels) > 0 && !is.null(x$reference_labels)) paste("Labels:", counts)
  artefacts <- paste("Artefacts, set aside:", count_artefacts(x$cells), recycle0 = TRUE)
  responses <- paste0(
    "Response of ", encodeString(as.character(x$responses$label)), " in ",
    encodeString(as.character(x$responses$sample), quote = "\""),
    clause("gained", x$responses$gained), clause("lost", x$responses$lost),
    recycle0 = TRUE
  )
  lines <- c(
    known, first_of(populations), near_miss(x$clusters), first_of(responses), artefacts,
    first_of(samples)
  )
  c(heading, strwrap(lines, exdent = 2))
}

# A line on the cluster that came closest to being called novel, or NULL if none came close.
near_miss <- function(clusters) {
  close <- which(is.na(clusters$population) & clusters$novelty > 0.9 & clusters$size >= min_cells)
  if (length(close) > 0) {
    miss <- clusters[close[which.max(clusters$novelty[close])], ]
    paste0(
      "Nearly novel: cluster ", miss$cluster, ", ", big(miss$size), " cells",
      clause("nearest to", miss$label), "; novelty ", floor(100 * miss$novelty) / 100
    )
  }
}

# Such as "; gained SST, RBP4", or "" where `text` is missing or empty.
clause <- function(words, text) {
  text <- as.character(text)
  ifelse(is.na(text) | text == "", "", paste0("; ", words, " ", encodeString(text)))
}

first_of <- function(items, n = 8) {
  c(utils::head(items, n), if (length(items) > n) paste("and", length(items) - n, "more"))
}
