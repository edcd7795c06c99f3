#!/bin/sh
# Usage: require.sh TARGET...
# Installs what requirements.txt lists for the targets, or says exactly what is missing.
set -eu
here=$(dirname "$0")

in_r() {
  command -v Rscript >/dev/null && Rscript -e "quit(status = !($1))" </dev/null >/dev/null 2>&1
}

is_present() {
  name=${1#*:}
  case $1 in
    command:*) command -v "$name" >/dev/null ;;
    file:*) test -e "$name" ;;
    headers:*) in_r 'file.exists(file.path(R.home("include"), "R.h"))' ;;
    python:*) python3 -c "import $name" 2>/dev/null ;;
    r:*) in_r "nzchar(system.file(package = '$name'))" ;;
  esac
}

packages=""
report=""
while read -r target package item; do
  case " $* " in *" $target "*) ;; *) continue ;; esac
  is_present "$item" && continue
  packages="$packages $package"
  case $item in r:*) kind="R package" ;; *) kind=${item%%:*} ;; esac
  report="$report  $kind ${item#*:} (Debian: $package)\n"
done <"$here/requirements.txt"

if [ -n "$packages" ]; then
  if [ "$(id -u)" -ne 0 ] || [ ! -e /etc/debian_version ]; then
    printf 'These are missing, and installing them takes root on Debian:\n%b' "$report" >&2
    echo "Install them your system's way, or run: sudo apt-get install$packages" >&2
    exit 1
  fi
  # An unrelated source that fails to update should not stop the installation.
  apt-get update -qq || true
  # shellcheck disable=SC2086
  DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $packages
fi
sh "$here/cargo.sh" --version >/dev/null
