# Builds the pkgdown site in the folder given. The pages of docs/ become articles. That happens in a
# copy of the sources, since pkgdown looks for articles only in vignettes/.
destination <- normalizePath(commandArgs(TRUE), mustWork = FALSE)
copy <- tempfile("vptsne")
manual <- file.path(copy, "vignettes", "manual")
dir.create(copy)
sources <- c(
  "_pkgdown.yml", "DESCRIPTION", "LICENSE", "LICENSE.md", "NAMESPACE", "NEWS.md", "data", "inst",
  "man", "vignettes"
)
stopifnot(file.copy(sources, copy, recursive = TRUE), dir.create(manual))

# `links` has replacements for the targets of Markdown links, named by their patterns.
relink <- function(text, links) {
  for (pattern in names(links)) {
    text <- gsub(paste0("\\]\\(", pattern), paste0("](", links[[pattern]]), text)
  }
  text
}

writeLines(con = file.path(copy, "README.md"), relink(readLines("README.md"), c(
  "docs/([a-z-]+)\\.md" = "articles/manual/\\1.html", "vignettes\\)" = "articles/index.html)",
  "inst/COPYRIGHTS" = "reference/pancreas.html"
)))
for (page in dir("docs", "\\.md$")) {
  text <- relink(readLines(file.path("docs", page)), c(
    "([a-z-]+)\\.md" = "\\1.html", "\\.\\./vignettes/([a-z]+)\\.Rmd" = "../\\1.html"
  ))
  header <- c("---", paste0('title: "', sub("^# ", "", text[1]), '"'), "---")
  writeLines(c(header, text[-1]), file.path(manual, sub("md$", "Rmd", page)))
}

# Without this pkgdown asks CRAN for the dates of releases.
options(pkgdown.internet = FALSE)
unlink(destination, recursive = TRUE)
pkgdown::build_site(
  copy, override = list(destination = destination), install = FALSE, new_process = FALSE,
  preview = FALSE
)
