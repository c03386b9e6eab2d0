#!/bin/sh
# Builds AWS-LC's static libraries from Debian's package of its source, which only unstable has, into a folder.
# Its libssl is for `make bench`. Nothing outside the folder changes.
# Usage: build-aws-lc.sh FOLDER
set -eu

[ $# = 1 ] || { echo "usage: $0 FOLDER" >&2; exit 2; }
mkdir -p "$(dirname "$1")"
dest=$(realpath -m "$1")
work=$(mktemp -d "$dest.XXXXXX")
trap 'rm -rf "$work"' EXIT

"$(dirname "$0")/fetch-debian.sh" unstable "$work/package" librust-aws-lc-sys-dev
set -- "$work"/package/usr/share/cargo/registry/aws-lc-sys-*/aws-lc
# -O3 makes Ed25519 slower. The caller's compiler and flags are for Muckle, and its builds share this one.
flags='-O2 -DNDEBUG -fstack-protector-strong -ffunction-sections -fdata-sections'
if ! (
    unset CC CXX CFLAGS CXXFLAGS LDFLAGS MAKEFLAGS
    cmake -S "$1" -B "$work/build" -DCMAKE_BUILD_TYPE=None -DCMAKE_C_FLAGS="$flags" -DCMAKE_CXX_FLAGS="$flags" \
        -DCMAKE_POSITION_INDEPENDENT_CODE=ON -DDISABLE_GO=ON -DDISABLE_PERL=ON -DBUILD_TESTING=OFF -DBUILD_TOOL=OFF \
        -DCMAKE_INSTALL_PREFIX="$work/root" -DCMAKE_INSTALL_LIBDIR=lib &&
        cmake --build "$work/build" -j "$(nproc)" && cmake --install "$work/build"
) >"$work/log" 2>&1; then
    tail -n 30 "$work/log" >&2
    exit 1
fi
cp "$work/package/versions" "$work"/package/usr/share/doc/*/copyright "$work/root"
rm -rf "$dest"
mv "$work/root" "$dest"
