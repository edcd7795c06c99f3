#!/bin/sh
# Builds src/libvptsne.a, always optimised. Run from src/ by the Makevars files, which may name a
# Rust target. Set CARGO_TARGET_DIR to keep cargo's cache between installs.
set -eu
target=${1:-}
folder=${CARGO_TARGET_DIR:-target}
trap 'rm -rf target vendor cargo-home' EXIT

# A package check may use two cores at most. An installation uses all, unless CARGO_BUILD_JOBS is set.
if [ -n "${_R_CHECK_PACKAGE_NAME_:-}${_R_CHECK_LIMIT_CORES_:-}" ]; then export CARGO_BUILD_JOBS=2; fi

set -- build --release --locked --package vptsne --manifest-path ../Cargo.toml \
  --target-dir "$folder" ${target:+--target "$target"}
# A release tarball brings its crates, and then neither the network nor your home folder is used.
if [ -e vendor.tar.xz ]; then
  tar -xf vendor.tar.xz
  export PATH="$PATH:${CARGO_HOME:-${HOME:-}/.cargo}/bin"
  export CARGO_HOME=cargo-home
  set -- "$@" --offline --config 'source.crates-io.replace-with="vendored"' \
    --config 'source.vendored.directory="vendor"'
fi
sh ../tools/cargo.sh "$@"
cp "$folder/$target/release/libvptsne.a" .
