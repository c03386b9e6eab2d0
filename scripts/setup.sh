#!/bin/sh
# Gets what a task needs: packages where there is apt, and on Debian 12 a newer OpenSSL and llhttp.
# Usage: setup.sh build|aws-lc|test|lint|ci|prove|fuzz|coverage|bench|install|package|kernel...
set -eu

here=$(dirname "$0")
deps=${MUCKLE_DEPS:-$here/../build/deps}
lock_patience=600
# We only run their programs. What they would start as a service stays off.
services='prometheus nftables strongswan-starter stunnel4'

is_debian_12() {
    grep -qsx 'ID=debian' /etc/os-release && grep -qx 'VERSION_ID="12"' /etc/os-release
}

packages_for() {
    case $1 in
    build) echo gcc libc6-dev make cmake pkgconf libssl-dev zlib1g-dev libzstd-dev libcurl4-openssl-dev \
        libjansson-dev libuv1-dev libmnl-dev libnftables-dev libseccomp-dev libgnutls28-dev \
        "$(is_debian_12 || echo libllhttp-dev)" ;;
    aws-lc) has_aws_lc || echo g++ ;;
    test) echo libcmocka-dev python3 python3-pytest python3-cryptography openssl curl ;;
    lint) echo clang clang-format clang-tidy shellcheck flake8 mypy lua-check git ;;
    ci) echo clang libclang-rt-dev llvm valgrind gcovr ninja-build default-jdk-headless iproute2 iputils-ping \
        wireguard-go wireguard-tools nftables spin tshark strongswan-charon strongswan-swanctl libcharon-extra-plugins \
        libstrongswan-standard-plugins "$(is_debian_12 && echo prometheus || echo promtool)" \
        "$(command -v systemd-sysusers >/dev/null || echo systemd-standalone-sysusers)" ;;
    prove) echo python3 gcc libc6-dev spin ;;
    fuzz) echo clang libclang-rt-dev llvm ;;
    coverage) echo gcovr ;;
    bench) echo stunnel4 iperf3 python3 ;;
    install) echo python3 ;;
    package) echo dpkg-dev file ;;
    kernel) echo mmdebstrap e2fsprogs qemu-system-x86 qemu-utils lintian python3 python3-pytest ;;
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

# apt can wait for one of its locks alone, and does so in silence.
patient_apt() {
    waited=0
    until said=$(as_root env LC_ALL=C DEBIAN_FRONTEND=noninteractive apt-get -qq "$@" 2>&1 >/dev/null); do
        holder=$(echo "$said" | sed -n 's/^E: Could not get lock //p' | head -n 1)
        if [ -z "$holder" ] || [ "$waited" -ge "$lock_patience" ]; then
            echo "$said" >&2
            exit 1
        fi
        [ "$waited" != 0 ] || echo "Waiting up to $((lock_patience / 60)) minutes for apt's lock $holder" >&2
        sleep 1
        waited=$((waited + 1))
    done
}

update_once() {
    [ -n "${updated:-}" ] || patient_apt update
    updated=yes
}

absent() {
    for package in "$@"; do
        dpkg-query -W -f '${db:Status-Status}\n' "$package" 2>/dev/null | grep -qx installed || printf ' %s' "$package"
    done
}

disable_services() {
    for file in $(dpkg-query -L "$@" 2>/dev/null); do
        case $file in
        /etc/init.d/*) as_root update-rc.d "${file##*/}" disable >/dev/null 2>&1 || echo "Could not disable $file" >&2 ;;
        */systemd/system/*.service | */systemd/system/*.target)
            as_root find /etc/systemd/system -type l -lname "*/${file##*/}" -delete ;;
        esac
    done
}

# shellcheck disable=SC2086 # one word for each package
install_packages() {
    [ $# -gt 0 ] || return 0
    echo "Installing the missing packages: $*" >&2
    update_once
    new_services=$(absent $services)
    path=/usr/sbin:/usr/bin:/sbin:/bin
    # A package starts its service through one of these two, so there they do nothing.
    if [ -n "$wants_services" ]; then
        mkdir -p "$deps/no-start"
        for starter in invoke-rc.d deb-systemd-invoke; do
            echo '#!/bin/sh' >"$deps/no-start/$starter" && chmod 755 "$deps/no-start/$starter"
        done
        path=$(realpath "$deps/no-start"):$path
    fi
    status=0
    (patient_apt -y --no-install-recommends -o DPkg::Path="$path" install "$@") || status=$?
    [ -z "$wants_services" ] || [ -z "$new_services" ] || disable_services $new_services
    return $status
}

has_openssl() {
    [ -n "${OPENSSL_ROOT_DIR:-}" ] || pkg-config --atleast-version=3.5 libcrypto 2>/dev/null
}

# The places that cmake/AwsLc.cmake looks in, which also judges a copy that the user names.
has_aws_lc() {
    [ -z "${AWS_LC_ROOT:-}" ] || return 0
    for root in /usr/local /usr "$deps/aws-lc"; do
        [ ! -f "$root/include/openssl/is_awslc.h" ] && [ ! -f "$root/include/aws-lc/openssl/is_awslc.h" ] || return 0
    done
    return 1
}

know_mirror() {
    # shellcheck disable=SC2016 # apt expands this
    [ -n "$(apt-get indextargets --format '$(REPO_URI)')" ] || update_once
}

build_aws_lc() {
    echo "Building AWS-LC from Debian unstable's package into the build folder, which takes a minute or two" >&2
    know_mirror
    "$here/build-aws-lc.sh" "$deps/aws-lc" || {
        echo "AWS-LC could not be had or built. Install it and set AWS_LC_ROOT, or build with CRYPTO=openssl." >&2
        exit 1
    }
}

fetch_once() {
    folder=$deps/$1
    shift
    [ ! -d "$folder" ] || return 0
    echo "Unpacking from Debian 13 into the build folder: $*" >&2
    know_mirror
    "$here/fetch-debian.sh" trixie "$folder" "$@"
}

apt_offers_openssl() {
    offered=$(LC_ALL=C apt-cache policy libssl-dev | sed -n 's/^ *Candidate: \([0-9]\)/\1/p')
    dpkg --compare-versions "${offered:-0}" ge 3.5
}

apt_will_do() {
    command -v apt-get >/dev/null && command -v dpkg-query >/dev/null || return 1
    has_openssl || is_debian_12 || apt_offers_openssl || { update_once && apt_offers_openssl; }
}

# shellcheck disable=SC2046,SC2086 # one word for each package
setup_by_apt() {
    case " $* " in *' ci '* | *' bench '*) wants_services=yes ;; *) wants_services= ;; esac
    packages=$(for task in "$@"; do packages_for "$task"; done)
    install_packages $(absent $(printf '%s\n' $packages | sort -u))
    case " $* " in *' build '*) has_openssl || is_debian_12 || install_packages libssl-dev ;; esac
    for task in "$@"; do
        case $task in
        build)
            has_openssl || ! is_debian_12 || fetch_once openssl libssl-dev
            pkg-config --exists libllhttp || ! is_debian_12 || fetch_once llhttp libllhttp-dev
            ;;
        aws-lc) has_aws_lc || build_aws_lc ;;
        test) has_openssl || ! is_debian_12 || fetch_once openssl-tool openssl libssl3t64 libc6 libzstd1 zlib1g ;;
        ci) [ -z "$("$here/debian-mirror.sh" Debian)" ] ||
            fetch_once bouncy-castle libbcpkix-java libbcprov-java libbcutil-java ;;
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
    for library in libcurl jansson libuv libmnl libseccomp libllhttp gnutls; do
        need "$library, with headers" pkg-config --exists "$library"
    done
    case " $* " in *' test '*)
        need 'cmocka, with headers' pkg-config --exists cmocka
        need 'pytest for Python 3' python3 -c 'import pytest'
        need 'the curl command' command -v curl
        need 'the openssl command' command -v openssl
        ;;
    esac
    case " $* " in *' aws-lc '*) need 'AWS-LC, as a static library (set AWS_LC_ROOT to its prefix)' has_aws_lc ;; esac
    case " $* " in *' install '*) need 'Python 3, for the man pages' command -v python3 ;; esac
    case " $* " in *' package '*) need "Debian's dpkg-dev" command -v dpkg-shlibdeps ;; esac
    [ -n "$missing" ] || return 0
    printf 'Packages are installed for you where apt has OpenSSL 3.5, and on Debian 12.\n%s%b\n' \
        'Here, install these, then try again:' "$missing" >&2
    exit 1
}

if apt_will_do; then
    setup_by_apt "$@"
else
    name_missing "$@"
fi
