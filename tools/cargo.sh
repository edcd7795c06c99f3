#!/bin/sh
# Runs cargo, finding it where rustup puts it, after checking that Rust is new enough.
set -eu

PATH="$PATH:${CARGO_HOME:-${HOME:-}/.cargo}/bin"
needed=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$(dirname "$0")/../Cargo.toml")

if ! command -v cargo >/dev/null || ! version=$(rustc --version); then
  echo "vptsne needs Rust $needed or newer, and found no cargo and rustc. See https://rustup.rs" >&2
  exit 1
fi
if [ "$(echo "$version" | cut -d. -f2)" -lt "${needed#1.}" ]; then
  echo "vptsne needs Rust $needed or newer, and found $version. Run: rustup update" >&2
  exit 1
fi
echo "Using $version" >&2
exec cargo "$@"
