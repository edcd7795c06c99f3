#!/bin/sh
# Runs `make check` on Debian 13 (R 4.5, Seurat 5) in a debootstrap folder, with this machine's
# Rust toolchain. The folder is kept for the next run. Usage: check-debian-13.sh FOLDER
set -eu
root=$1
source=$(cd "$(dirname "$0")/.." && pwd)
PATH="$PATH:${CARGO_HOME:-$HOME/.cargo}/bin:/usr/sbin"

if [ "$(id -u)" -ne 0 ]; then
  echo "Setting up and entering $root takes root." >&2
  exit 1
fi
if [ ! -e "$root/.complete" ]; then
  mkdir -p "$root"
  debootstrap --variant=minbase --include=make trixie "$root" ${DEBIAN_MIRROR:+"$DEBIAN_MIRROR"}
  touch "$root/.complete"
fi
cp /etc/resolv.conf /etc/hosts "$root/etc/"

# The crates are fetched out here, so that cargo needs no network in there.
cargo fetch --locked --manifest-path "$source/Cargo.toml"
export root source
export toolchain="$(rustc --print sysroot)" crates="${CARGO_HOME:-$HOME/.cargo}"

# The mounts exist only in this private namespace, so removing the folder is always safe.
exec unshare --mount sh -euc '
  mkdir -p "$root/source" "$root/rust" "$root/crates"
  mount --bind -o ro "$source" "$root/source"
  mount --bind -o ro "$toolchain" "$root/rust"
  mount --bind "$crates" "$root/crates"
  mount --rbind /dev "$root/dev"
  mount -t proc proc "$root/proc"
  exec chroot "$root" env -i HOME=/root LANG=C.UTF-8 PATH=/rust/bin:/usr/sbin:/usr/bin \
    CARGO_HOME=/crates CARGO_NET_OFFLINE=true \
    make -C /source -o emulator check BUILD=/out CARGO_TARGET_DIR=/out/target
'
