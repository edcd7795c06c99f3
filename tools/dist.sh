#!/bin/sh
# Builds the release tarball of the last commit, with its crates and their credits.
# Usage: dist.sh FOLDER
set -eu
source=$(cd "$(dirname "$0")/.." && pwd)
rm -rf "$1/stage" "$1"/vptsne_*.tar.gz
mkdir -p "$1/stage/inst"
git -C "$source" archive HEAD | tar -x -C "$1/stage"
cd "$1/stage"

sh tools/cargo.sh vendor --quiet --locked --respect-source-config --versioned-dirs vendor
sh tools/cargo.sh metadata --locked --format-version 1 | Rscript tools/credits.R >inst/AUTHORS
echo "Copyright: The bundled Rust crates are their authors'; see inst/AUTHORS." >>DESCRIPTION
tar --sort=name --owner=0 --group=0 -cJf src/vendor.tar.xz vendor
rm -r vendor

cd ..
R CMD build stage
rm -r stage
