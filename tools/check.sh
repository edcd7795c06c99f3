#!/bin/sh
# Builds the package and runs R CMD check, which covers tests, examples and vignettes.
# Warnings fail it too. Usage: check.sh BUILD_FOLDER
set -eu
source=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "$1"
cd "$1"
rm -rf vptsne_*.tar.gz vptsne.Rcheck
R CMD build "$source"

# Nothing here needs a package repository, so do not wait for one.
mkdir -p repository/src/contrib
: >repository/src/contrib/PACKAGES
echo "options(repos = c(CRAN = 'file://$PWD/repository'))" >Rprofile
status=0
R_PROFILE_USER="$PWD/Rprofile" R CMD check --no-manual vptsne_*.tar.gz || status=$?

cat vptsne.Rcheck/tests/testthat.Rout* 2>/dev/null |
  sed -n 's/^\[ FAIL \([0-9]*\) .* SKIP \([0-9]*\) | PASS \([0-9]*\) \]$/\3 passed, \1 failed, \2 skipped/p' |
  tail -n 1
if grep -q '^Status:.*WARNING' vptsne.Rcheck/00check.log; then status=1; fi
exit "$status"
