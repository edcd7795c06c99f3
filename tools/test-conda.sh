#!/bin/sh
# Runs the R tests on conda-forge's R, Seurat and ggplot2, which are newer than Debian's. That channel
# has no Bioconductor, so those tests are skipped. The folder is kept for the next run.
# Usage: test-conda.sh FOLDER
set -eu
source=$(cd "$(dirname "$0")/.." && pwd)
if ! command -v micromamba >/dev/null; then
  echo "This needs micromamba: see https://mamba.readthedocs.io." >&2
  exit 1
fi
if [ ! -x "$1/bin/Rscript" ]; then
  micromamba create --yes --prefix "$1" --channel conda-forge r-base=4.5 'r-seurat>=5.5' 'r-ggplot2>=4' \
    r-callr r-cli r-ggrepel r-matrix r-plotly r-rlang r-rmarkdown r-rtsne r-testthat r-tibble r-withr r-xml2
fi

export CARGO_TARGET_DIR="$1/target" NOT_CRAN=true
unset R_LIBS
micromamba run --prefix "$1" R CMD INSTALL --preclean --clean "$source"
cd "$source/tests"
micromamba run --prefix "$1" Rscript testthat.R
