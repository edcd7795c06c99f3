# Reads `cargo metadata`, and writes who made each crate that the release tarball bundles.
crates <- jsonlite::fromJSON(readLines("stdin", warn = FALSE))$packages
crates <- crates[!is.na(crates$source), ]
stopifnot(!anyNA(crates$license))

authors <- vapply(crates$authors, function(names) toString(sub(" *<.*", "", names)), "")
authors <- ifelse(nzchar(authors), authors, paste("The authors of", crates$name))
writeLines(c(
  "src/vendor.tar.xz holds these Rust crates, unchanged and with their licence files.",
  sprintf("\n%s %s (%s)\n  %s", crates$name, crates$version, crates$license, authors)
))
