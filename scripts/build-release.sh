#!/bin/sh
# Builds the last release's program and package from the git history, for the tests that run them beside today's.
set -eu
cd "$(dirname "$0")/.."

commit=6d32005
deps=${MUCKLE_DEPS:-$PWD/build/deps}
set -- "$deps"/release/muckle_*.deb
[ ! -x "$deps/release/muckle" ] || [ ! -f "$1" ] || exit 0
if ! git cat-file -e "$commit^{commit}" 2>/dev/null; then
    echo "SKIPPED: this copy lacks commit $commit, so the tests against the last release will be skipped" >&2
    exit 0
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
git archive "$commit" | tar -x -C "$work"
# The release needs other libraries than we do, and its own script knows which.
MUCKLE_DEPS=$deps "$work/scripts/setup.sh" build install package
cmake -S "$work" -B "$work/build" --log-level=WARNING -DMUCKLE_DEPS="$deps" -DCMAKE_INSTALL_PREFIX=/usr >/dev/null
cmake --build "$work/build" -j "$(nproc)" >/dev/null
install -D "$work/build/muckle" "$deps/release/muckle"
"$work/packaging/make-deb.sh" "$work/build" "$deps/release" >/dev/null
