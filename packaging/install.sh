#!/bin/sh
# Installs a finished build, through sudo if its destination takes that. `make install` runs it.
# Usage: [DESTDIR=FOLDER] install.sh BUILD_FOLDER PREFIX
set -eu

build=$1 program=$2/bin/muckle
existing=${DESTDIR:-}$2
while [ ! -e "$existing" ]; do existing=$(dirname "$existing"); done
if [ -w "$existing" ]; then
    set --
elif command -v sudo >/dev/null; then
    echo "Installing into ${DESTDIR:-}$2 through sudo" >&2
    set -- sudo
else
    echo "You cannot write to $existing. Run this as root, or choose a folder: make install PREFIX=\$HOME/.local" >&2
    exit 1
fi

[ -n "${DESTDIR:-}" ] || "$@" "$(dirname "$0")/check-upgrade.sh" "$build/muckle" "$program"

# Root must not come to own a file in the build folder.
touch "$build/install_manifest.txt"
"$@" env DESTDIR="${DESTDIR:-}" "$(command -v cmake)" --install "$build"
if [ -z "${DESTDIR:-}" ] && [ "$("$@" id -u)" = 0 ] && [ -x /sbin/ldconfig ]; then
    "$@" /sbin/ldconfig
fi
