#!/bin/sh
# Installs the package into empty libraries outside the checkout, and runs the README's example with
# each: from the release tarball with no crate in reach, and from a git URL.
# Usage: check-install.sh TARBALL
set -eu
source=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
mkdir "$scratch/tarball" "$scratch/git" "$scratch/no-crates"
cp "$1" "$scratch"
cd "$scratch"
unset CARGO_TARGET_DIR
PATH="$PATH:${CARGO_HOME:-$HOME/.cargo}/bin"

CARGO_HOME="$scratch/no-crates" CARGO_NET_OFFLINE=true R CMD INSTALL -l tarball vptsne_*.tar.gz
Rscript -e 'remotes::install_git(commandArgs(TRUE), git = "external", lib = "git", dependencies = FALSE)' \
  "file://$source"

# The example is the README's first block of R.
awk '/^```r/ { inside = 1; next } inside && /^```/ { exit } inside' "$source/README.md" >example.R
for library in tarball git; do
  Rscript -e '
    library(vptsne, lib.loc = commandArgs(TRUE))
    source("example.R")
    stopifnot(grepl("SST", mapped$populations$gained[1]))
    cat("The example runs from", commandArgs(TRUE), "\n")
  ' "$library"
done
