#!/bin/sh
# Gets what a task needs: Debian packages, and OpenSSL 3.5 where the system has an older one.
# Usage: setup.sh build|test|lint|ci|fuzz|coverage|bench|install|package...
set -eu

here=$(dirname "$0")
deps=${MUCKLE_DEPS:-$here/../build/deps}

packages_for() {
    case $1 in
    build) echo gcc libc6-dev make cmake pkgconf libssl-dev zlib1g-dev libzstd-dev libcurl4-openssl-dev \
        libjansson-dev libuv1-dev libmicrohttpd-dev libgnutls28-dev libinih-dev ;;
    test) echo libcmocka-dev python3 python3-pytest python3-cryptography openssl curl ;;
    lint) echo clang clang-format clang-tidy shellcheck flake8 mypy git ;;
    ci) echo clang libclang-rt-dev llvm valgrind gcovr ninja-build default-jdk-headless iproute2 iputils-ping \
        wireguard-go wireguard-tools ;;
    fuzz) echo clang libclang-rt-dev llvm ;;
    coverage) echo gcovr ;;
    bench) echo stunnel4 iperf3 python3 ;;
    install) echo python3 ;;
    package) echo dpkg-dev file ;;
    *) echo "setup.sh: unknown task '$1'; see the usage line in $0" >&2 && exit 2 ;;
    esac
}

as_root() {
    if [ "$(id -u)" = 0 ]; then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        echo "This takes root, and there is no sudo. As root, run: $*" >&2
        exit 1
    fi
}

install_missing() {
    missing=
    for package in "$@"; do
        dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null | grep -qx installed ||
            missing="$missing $package"
    done
    [ -n "$missing" ] || return 0
    echo "Installing the missing Debian packages:$missing" >&2
    as_root apt-get -qq update
    # shellcheck disable=SC2086 # one word for each package
    as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -y --no-install-recommends install $missing >/dev/null
}

has_openssl() {
    [ -n "${OPENSSL_ROOT_DIR:-}" ] || pkg-config --atleast-version=3.5 libcrypto 2>/dev/null
}

fetch_once() {
    folder=$deps/$1
    shift
    [ ! -d "$folder" ] || return 0
    echo "Unpacking from Debian 13 into the build folder: $*" >&2
    # shellcheck disable=SC2016 # apt expands this
    [ -n "$(apt-get indextargets --format '$(REPO_URI)')" ] || as_root apt-get -qq update
    "$here/fetch-trixie.sh" "$folder" "$@"
}

setup_debian() {
    packages=$(for task in "$@"; do packages_for "$task"; done)
    # shellcheck disable=SC2086 # one word for each package
    install_missing $packages
    for task in "$@"; do
        case $task in
        build) has_openssl || fetch_once openssl libssl-dev ;;
        test) has_openssl || fetch_once openssl-tool openssl libssl3t64 libc6 libzstd1 zlib1g ;;
        ci) fetch_once bouncy-castle libbcpkix-java libbcprov-java libbcutil-java ;;
        esac
    done
}

name_missing() {
    missing=
    need() { what=$1 && shift && { "$@" >/dev/null 2>&1 || missing="$missing\n  $what"; }; }
    need 'a C compiler' command -v "${CC:-cc}"
    need 'CMake 3.22 or later' command -v cmake
    need 'pkg-config' command -v pkg-config
    need 'OpenSSL 3.5 or later, with headers (or set OPENSSL_ROOT_DIR)' has_openssl
    for library in libcurl jansson libuv libmicrohttpd gnutls inih; do
        need "$library, with headers" pkg-config --exists "$library"
    done
    case " $* " in *' test '*)
        need 'cmocka, with headers' pkg-config --exists cmocka
        need 'pytest for Python 3' python3 -c 'import pytest'
        need 'the curl command' command -v curl
        need 'the openssl command' command -v openssl
        ;;
    esac
    case " $* " in *' install '*) need 'Python 3, for the man pages' command -v python3 ;; esac
    case " $* " in *' package '*) need "Debian's dpkg-dev" command -v dpkg-shlibdeps ;; esac
    [ -n "$missing" ] || return 0
    printf 'Packages are installed for you on Debian 12 and 13 only. Install these, then try again:%b\n' "$missing" >&2
    exit 1
}

if grep -qx 'ID=debian' /etc/os-release 2>/dev/null && grep -qxE 'VERSION_ID="1[23]"' /etc/os-release; then
    setup_debian "$@"
else
    name_missing "$@"
fi
