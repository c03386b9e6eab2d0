#!/bin/bash
# Builds the portable FrodoKEM and HQC for arm64 and for big-endian s390x, and checks their known answers under
# qemu-user: the seeded runs, and the outside vectors if MUCKLE_VECTORS (default ../shared) holds them.
set -euo pipefail
cd "$(dirname "$0")/.."

for tool in {aarch64,s390x}-linux-gnu-gcc qemu-{aarch64,s390x} python3; do
    if ! command -v "$tool" >/dev/null; then
        echo "check-cross: $tool is missing; on Debian, install gcc-aarch64-linux-gnu, gcc-s390x-linux-gnu," \
            "libc6-dev-arm64-cross, libc6-dev-s390x-cross, qemu-user and python3" >&2
        exit 1
    fi
done
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

for machine in aarch64 s390x; do
    echo "== $machine"
    "$machine-linux-gnu-gcc" -std=c11 -O2 -Wall -Wextra -Wconversion -Werror -static -Ilib \
        lib/crypto/{machine,keccak,frodo,hqc}/*.c tests/kem/{sets,driver}.c -o "$work/driver"
    for mode in seeded vectors; do
        python3 tests/kem/known_answers.py $mode "qemu-$machine" "$work/driver" || [ $? = 77 ]
    done
done
