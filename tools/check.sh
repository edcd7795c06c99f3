#!/bin/sh
# Runs R CMD check as CRAN does, which covers tests, examples and vignettes. Warnings fail it too.
# Without a tarball it builds one. Usage: check.sh BUILD_FOLDER [TARBALL]
set -eu
source=$(cd "$(dirname "$0")/.." && pwd)
mkdir -p "$1"
cd "$1"
rm -rf vptsne_*.tar.gz vptsne.Rcheck
if [ -n "${2:-}" ]; then cp "$2" .; else R CMD build "$source"; fi

# Nothing here needs a package repository or a time server, so do not wait for one.
export _R_CHECK_CRAN_INCOMING_REMOTE_=false _R_CHECK_SYSTEM_CLOCK_=false
mkdir -p repository/src/contrib
: >repository/src/contrib/PACKAGES
echo "options(repos = c(CRAN = 'file://$PWD/repository'))" >Rprofile
status=0
R_PROFILE_USER="$PWD/Rprofile" R CMD check --as-cran --no-manual vptsne_*.tar.gz || status=$?

cat vptsne.Rcheck/tests/testthat.Rout* 2>/dev/null |
  sed -n 's/^\[ FAIL \([0-9]*\) .* SKIP \([0-9]*\) | PASS \([0-9]*\) \]$/\3 passed, \1 failed, \2 skipped/p' |
  tail -n 1
if grep -q '^Status:.*WARNING' vptsne.Rcheck/00check.log; then status=1; fi
exit "$status"
