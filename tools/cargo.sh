#!/bin/sh
# Runs cargo, finding it where rustup puts it, after checking that Rust is new enough. A build
# leaves out the features that this Rust is too old for.
set -eu

PATH="$PATH:${CARGO_HOME:-${HOME:-}/.cargo}/bin"
# On Windows R's HOME is the Documents folder, and rustup's is the one above.
if [ -n "${USERPROFILE:-}" ] && command -v cygpath >/dev/null; then
  PATH="$PATH:$(cygpath "$USERPROFILE")/.cargo/bin"
fi
needed=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$(dirname "$0")/../Cargo.toml")

if ! command -v cargo >/dev/null || ! version=$(rustc --version); then
  echo "vptsne needs Rust $needed or newer, and found no cargo and rustc." >&2
  echo "Install them from https://rustup.rs, or as your system's packages cargo and rustc." >&2
  exit 1
fi
minor=$(echo "$version" | cut -d. -f2)
if [ "$minor" -lt "${needed#1.}" ]; then
  echo "vptsne needs Rust $needed or newer, and found $version. Run: rustup update" >&2
  exit 1
fi
echo "Using $version" >&2
if [ "${1:-}" = build ] && [ "$minor" -lt 89 ]; then
  echo "Building without AVX-512, which needs Rust 1.89." >&2
  set -- "$@" --no-default-features
  if [ "$minor" -lt 88 ]; then
    echo "Building without CUDA support, which needs Rust 1.88." >&2
  else
    set -- "$@" --features cuda
  fi
fi
exec cargo "$@"
