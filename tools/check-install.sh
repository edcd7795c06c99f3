#!/bin/sh
# Installs the package into empty libraries outside the checkout, and runs the main job with each:
# from the release tarball with no crate in reach, and from a git URL.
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

for library in tarball git; do
  Rscript -e '
    library(vptsne, lib.loc = commandArgs(TRUE))
    known <- iris$Species != "setosa"
    fit <- vptsne(iris[known, 1:4], seed = 1)
    new <- iris[!known, 1:4]
    stopifnot(is.finite(predict(fit, new)), score_cells(fit, new)$outlier)
    cat("The main job runs from", commandArgs(TRUE), "\n")
  ' "$library"
done
