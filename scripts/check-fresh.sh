#!/bin/bash
# Follows the README in minimal Debian trees, as an ordinary user with sudo, on a clone of the last commit.
set -euo pipefail

usage() {
    cat >&2 <<END
Usage: $0 [--keep | --in FOLDER] [12] [13] [testing] [unstable] [demo] [test] [install] [package]

Without a release it takes all four, and without a step all four. It needs root and mmdebstrap.

  demo      make demo
  test      make test
  install   make install, then muckle demo outside the checkout; then the other ways of docs/install.md
  package   make package, then the package and muckle demo in a second tree that has no compiler
  --keep    leave the trees in place
  --in      keep the trees in FOLDER, and use those already there: quick, but no longer a fresh system

CTEST_FLAGS in the environment reaches make test. Warnings of the compiler are errors.
END
    exit 2
}

releases=() steps=() keep=false work=
while [ $# -gt 0 ]; do
    case $1 in
    12 | bookworm) releases+=(bookworm) ;;
    13 | trixie) releases+=(trixie) ;;
    testing) releases+=(testing) ;;
    unstable | sid) releases+=(sid) ;;
    demo | test | install | package) steps+=("$1") ;;
    --keep) keep=true ;;
    --in) [ $# -ge 2 ] || usage; work=$(realpath -m "$2") keep=true; shift ;;
    *) usage ;;
    esac
    shift
done
[ ${#releases[@]} -gt 0 ] || releases=(bookworm trixie testing sid)
[ ${#steps[@]} -gt 0 ] || steps=(demo test install package)

fail() { echo "check-fresh.sh: $*" >&2 && exit 1; }
say() { printf '\n==== %s\n' "$*"; }

here=$(realpath "$(dirname "$0")")
[ "$(id -u)" = 0 ] || fail "making a tree takes root; run it with sudo"
command -v mmdebstrap >/dev/null || fail "mmdebstrap is missing; run: apt-get install mmdebstrap"
main=$("$here/debian-mirror.sh" Debian)
security=$("$here/debian-mirror.sh" Debian-Security)
[ -n "$main" ] || fail "apt knows no Debian mirror; run 'apt-get update', then try again"

# /tmp may be in memory, or forbid devices.
[ -n "$work" ] || work=$(mktemp -d "${TMPDIR:-/var/tmp}/muckle-fresh.XXXXXX")
mkdir -p "$work"
chmod 755 "$work"
clean_up() { if $keep; then echo "The trees are in $work"; else rm -rf --one-file-system "$work"; fi; }
trap clean_up EXIT

# Each command has its own mounts and processes, so none of either outlives it. Under chroot, the tests could
# make no user namespace.
inside() {
    local tree=$1 user=$2 command=$3
    # shellcheck disable=SC2016 # the inner shell expands these
    unshare --mount --pid --kill-child sh -ec '
        mount --bind "$0" "$0"
        mount -t proc proc "$0/proc"
        mount --rbind /sys "$0/sys"
        mount --rbind /dev "$0/dev"
        cd "$0"
        pivot_root . mnt
        umount -l mnt
        exec "$@"' "$tree" /usr/bin/env -i /usr/sbin/runuser -l "$user" -c "$command" </dev/null
}

make_tree() {
    local tree=$1 release=$2 packages=$3
    local sources=("deb $main $release main")
    [ -z "$security" ] || [ "$release" = sid ] || sources+=("deb $security $release-security main")
    # The tree has this machine's mirror, and so its rule on how old the mirror's lists may be.
    local valid=true
    eval "$(apt-config shell valid Acquire::Check-Valid-Until/b)"
    unshare --mount mmdebstrap --quiet --variant=minbase --include="$packages" --dpkgopt=force-unsafe-io \
        --aptopt="Acquire::Check-Valid-Until \"$valid\"" \
        --keyring=/usr/share/keyrings/debian-archive-keyring.gpg "$release" "$tree" "${sources[@]}"
    cp /etc/hosts "$tree/etc/hosts"
    inside "$tree" root 'useradd --create-home user && echo "user ALL=NOPASSWD: ALL" >/etc/sudoers.d/user'
}

# The space in the folder's name shows a path that lacks its quotes.
clone() {
    local tree=$1
    rm -rf "$tree/srv/muckle.git"
    git clone --quiet --bare --no-local --single-branch "$here/.." "$tree/srv/muckle.git"
    inside "$tree" root 'chown -R user /srv/muckle.git'
    inside "$tree" user '[ -d "my muckle" ] || git clone --quiet file:///srv/muckle.git "my muckle"
        cd "my muckle" && git fetch --quiet origin HEAD && git reset --quiet --hard FETCH_HEAD'
}

check_install() {
    inside "$1" user 'make -C "my muckle" install'
    inside "$1" user 'mv "my muckle" away && cd / && muckle demo && mv ~/away ~/"my muckle"'
    # shellcheck disable=SC2016 # the tree's shell expands this
    inside "$1" user 'cc -o client "my muckle"/examples/client.c $(pkg-config --cflags --libs muckle muckle-qkd) &&
        ldd client | grep "libmuckle.so.* => /usr/local/"'
    inside "$1" user 'cd "my muckle" && sudo rm /usr/local/bin/muckle &&
        cmake -S . -B build && cmake --build build && sudo cmake --install build && /usr/local/bin/muckle --version'
    # shellcheck disable=SC2016 # the tree's shell expands this
    inside "$1" user 'cd "my muckle" && make install PREFIX=$HOME/.local && ~/.local/bin/muckle --version'
}

check_package() {
    local tree=$1 release=$2 bare=$1-bare
    inside "$tree" user 'rm -f "my muckle"/build/muckle_*.deb && make -C "my muckle" package'
    rm -rf --one-file-system "$bare"
    make_tree "$bare" "$release" sudo
    cp "$tree/home/user/my muckle/build/"muckle_*.deb "$bare/srv/muckle.deb"
    inside "$bare" root 'apt-get -qq update &&
        DEBIAN_FRONTEND=noninteractive apt-get -qq -y --no-install-recommends install /srv/muckle.deb >/dev/null'
    inside "$bare" user 'dpkg-query -s muckle && id muckle && muckle --version && muckle demo'
    inside "$bare" root 'dpkg --purge muckle && test ! -e /usr/bin/muckle'
}

flags=(CMAKE_FLAGS=-DMUCKLE_WERROR=ON "CTEST_FLAGS=${CTEST_FLAGS:-}")
for release in "${releases[@]}"; do
    tree=$work/$release
    say "$release: a minimal tree, with git, make and sudo"
    [ -d "$tree/home/user" ] || make_tree "$tree" "$release" git,make,sudo
    clone "$tree"
    for step in "${steps[@]}"; do
        say "$release: $step"
        started=$SECONDS
        case $step in
        demo | test) inside "$tree" user "cd 'my muckle' && make $step ${flags[*]@Q}" ;;
        install) check_install "$tree" ;;
        package) check_package "$tree" "$release" ;;
        esac
        say "$release: $step passed in $((SECONDS - started)) s"
    done
done
