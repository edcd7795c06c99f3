#!/bin/sh
# Builds stand-ins for libcuda: FOLDER/sound, and one for each planted fault.
# Usage: build.sh FOLDER_OF_CUDA_H FOLDER
set -eu
here=$(cd "$(dirname "$0")" && pwd)
out=$2
compile="g++ -std=c++17 -fPIC -O2 -Wall -Wextra -Werror -U_FORTIFY_SOURCE -isystem $1 -I $here"
rm -rf "$out"
mkdir -p "$out"
for part in driver memory threads; do $compile -c "$here/$part.cpp" -o "$out/$part.o"; done

# Usage: variant NAME [KERNEL_FILE SED_SCRIPT]
variant() {
  folder=$out/$1
  cp -R "$here/../../kernels" "$folder"
  chmod -R u+w "$folder"
  if [ $# -gt 1 ]; then
    sed "$3" "$here/../../kernels/$2" >"$folder/$2"
    if cmp -s "$here/../../kernels/$2" "$folder/$2"; then echo "Cannot plant $1." >&2; exit 1; fi
  fi
  sed -n 's/^KERNEL \([a-z_]*\)(.*/REGISTER(\1)/p' "$folder"/*.cu >"$folder/names.inc"
  $compile -Wno-unknown-pragmas -fsanitize=bounds -fsanitize-undefined-trap-on-error -I "$folder" \
    -shared "$here/kernels.cpp" "$out"/*.o -o "$folder/libcuda.so"
}

variant wrong-sign tsne.cu 's/- push_weight \*/+ push_weight */' & first=$!
variant no-barrier tiled.cuh '/load_panel<B_ORDER, TILE>/{n;d;}'
wait $first
variant global-overrun buffers.cu 's/if (i < len) out/if (i <= len) out/' & first=$!
variant shared-overrun affinities.cu 's/mirror\[WARP\]/mirror[WARP - 1]/'
wait $first
variant sound
