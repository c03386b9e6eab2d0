#!/bin/sh
# Unpacks packages of another Debian release into a folder, from this machine's own mirror.
# Nothing outside the folder changes.
# Usage: fetch-debian.sh SUITE FOLDER PACKAGE...
set -eu

[ $# -ge 3 ] || { echo "usage: $0 SUITE FOLDER PACKAGE..." >&2; exit 2; }
suite=$1
shift
mkdir -p "$(dirname "$1")"
dest=$(realpath -m "$1")
shift
work=$(mktemp -d "$dest.XXXXXX")
trap 'rm -rf "$work"' EXIT
mkdir -p "$work/lists/partial" "$work/cache/archives/partial" "$work/debs" "$work/root"
: >"$work/status"

private_apt() {
    apt-get -qq -o Dir::Etc::sourcelist="$work/sources.list" -o Dir::Etc::sourceparts=/dev/null \
        -o Dir::Etc::preferences=/dev/null -o Dir::Etc::preferencesparts=/dev/null -o APT::Default-Release= \
        -o Dir::State::lists="$work/lists" -o Dir::State::status="$work/status" -o Dir::Cache="$work/cache" \
        -o APT::Sandbox::User="$(id -un)" -o Acquire::Languages=none -o Acquire::Retries=3 "$@"
}

main=$("$(dirname "$0")/debian-mirror.sh" Debian)
security=$("$(dirname "$0")/debian-mirror.sh" Debian-Security)
[ -n "$main" ] || { echo "apt knows no Debian mirror; run 'apt-get update' as root, then try again" >&2; exit 1; }
signed='[signed-by=/usr/share/keyrings/debian-archive-keyring.gpg]'
echo "deb $signed $main $suite main" >"$work/sources.list"
[ -z "$security" ] || [ "$suite" = unstable ] ||
    echo "deb $signed $security $suite-security main" >>"$work/sources.list"

private_apt update --error-on=any || {
    echo "cannot read the package list of Debian $suite; check the network, and that debian-archive-keyring is up to date" >&2
    exit 1
}
(cd "$work/debs" && private_apt download "$@")
for deb in "$work"/debs/*.deb; do
    dpkg-deb -x "$deb" "$work/root"
    dpkg-deb -W "$deb" >>"$work/root/versions"
done
rm -rf "$dest"
mv "$work/root" "$dest"
