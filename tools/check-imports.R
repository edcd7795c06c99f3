# Runs the demo and every help page's examples as a user would who has no suggested package.
installed <- utils::installed.packages()
installed <- installed[!duplicated(rownames(installed)), ]
needs <- function(...) tools::package_dependencies("vptsne", installed, ...)[[1]]
imported <- c("vptsne", needs(c("Depends", "Imports"), recursive = TRUE))
bare <- tempfile("library")
dir.create(bare)
stopifnot(file.symlink(find.package(imported), bare))
.libPaths(bare, include.site = FALSE)

# R's own library cannot be hidden, and parallel is part of it.
visible <- find.package(setdiff(needs("Suggests"), c(imported, "parallel")), quiet = TRUE)
if (length(visible) > 0) stop("Suggested packages are still visible: ", toString(visible))

demo <- normalizePath("tools/demo.R")
setwd(tempdir())
source(demo, local = new.env())

grDevices::pdf(NULL)
ran <- character()
for (page in tools::Rd_db("vptsne")) {
  script <- tempfile(fileext = ".R")
  tools::Rd2ex(page, script)
  if (!file.exists(script)) next
  invisible(utils::capture.output(source(script, local = new.env(), print.eval = TRUE)))
  # An example under a condition needs a suggested package, and has just skipped itself.
  if (!any(grepl("examplesIf", readLines(script)))) ran <- c(ran, all.names(parse(script)))
}

# Only the functions for containers and the report may need more.
exempt <- "VPTSNE$|^vptsne_model$|^mapping_report$"
untried <- setdiff(grep(exempt, getNamespaceExports("vptsne"), value = TRUE, invert = TRUE), ran)
if (length(untried) > 0) stop("No example ran without suggested packages for: ", toString(untried))
cat("The demo and the examples ran with only", toString(basename(dir(bare))), "\n")
