#!/bin/bash
# Checks the compiled FrodoKEM and HQC for branches, addresses and divisions that depend on secrets, for each compiler
# and optimisation level. Each check must first catch a planted fault.
#
#     scripts/check-constant-time.sh [--trace]
#
# - valgrind, with seeds and random bytes marked undefined, finds any branch or address that depends on a secret. It runs
#   the portable and avx2 paths, and cannot run AVX-512. That path differs only in its kernels, which come from the same
#   .inc files, apart from a few functions of straight-line intrinsics.
# - The disassembly of every path must have no division, even of public values.
# - --trace, which CI leaves out, single-steps the AVX-512 kernels. It finds a branch that two inputs decide differently.
#
# It does not cover the addresses of the AVX-512 path; processors on which the time of a multiplication depends on its
# operands, for both schemes multiply secrets; or power, radiation and injected faults. Nor does it cover other compilers
# and levels, unless COMPILERS and LEVELS name them, as in COMPILERS=clang-19 LEVELS=-O3.
set -euo pipefail
cd "$(dirname "$0")/.."

read -ra compilers <<<"${COMPILERS:-gcc clang}"
read -ra levels <<<"${LEVELS:--O2 -Os}"
readonly LEAK=99 CANNOT_RUN=77

fail() {
    echo "check-constant-time: $*" >&2
    exit 1
}

case "$*" in
"" | --trace) trace="$*" ;;
*) echo "usage: $0 [--trace]" >&2 && exit 2 ;;
esac
for tool in "${compilers[@]}" valgrind objdump; do
    command -v "$tool" >/dev/null || fail "$tool is missing; on Debian, install gcc, clang, valgrind and binutils"
done
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# The flags of the real build that shape the code. Valgrind 3.19 cannot read clang's DWARF 5.
compile() {
    "$cc" "$level" -std=c11 -gdwarf-4 -fPIC -fvisibility=hidden -fstack-protector-strong -U_FORTIFY_SOURCE \
        -D_FORTIFY_SOURCE=2 -D_GNU_SOURCE -DMUCKLE_CHECK_CONSTANT_TIME -Ilib "$@"
}

# Division instructions, and calls to the compiler's division routines. We allow none, even on public values.
divisions() {
    objdump -dr --no-show-raw-insn "$@" >"$work/listing" || fail "objdump failed"
    grep -E $'\t''(v?[isuf]?div[a-z]*)[[:space:]]|__u?(div|mod|divmod)[sdt]i[34]' "$work/listing"
}

check_divisions() {
    echo 'unsigned rest(unsigned c, unsigned n) { return c % n; }' | compile -x c -c - -o "$work/planted.o"
    divisions "$work/planted.o" >/dev/null || fail "$cc $level: a planted division went unseen"
    if divisions "${objects[@]}"; then
        fail "$cc $level: the code divides"
    fi
    echo "$cc $level: no division on any path"
}

# Prints the exit status.
under_valgrind() {
    local status=0
    valgrind -q --error-exitcode=$LEAK "$work/constant_time" "$@" >"$work/log" 2>&1 || status=$?
    echo $status
}

check_with_valgrind() {
    local leak path
    compile tests/kem/constant_time.c tests/kem/sets.c "${objects[@]}" -o "$work/constant_time"
    for leak in branch index; do
        [ "$(under_valgrind portable $leak)" = $LEAK ] ||
            fail "$cc $level: a planted $leak went unseen: $(cat "$work/log")"
    done
    for path in portable avx2; do
        case $(under_valgrind $path) in
        0) echo "$cc $level, $path: no branch or address depends on a secret" ;;
        "$CANNOT_RUN")
            ! grep -qw avx2 /proc/cpuinfo || fail "this processor has AVX2, but valgrind hides it"
            echo "$cc $level, $path: NOT CHECKED, this processor lacks it"
            ;;
        *) cat "$work/log" >&2 && fail "$cc $level, $path: valgrind's report is above" ;;
        esac
    done
}

check_by_stepping() {
    local status=0
    compile tests/kem/trace.c tests/kem/sets.c "${objects[@]}" -o "$work/trace"
    "$work/trace" || status=$?
    case $status in
    0) echo "$cc $level, avx512: the same instructions for different secrets" ;;
    "$CANNOT_RUN") echo "$cc $level, avx512: NOT CHECKED, this processor lacks it" ;;
    *) fail "$cc $level, avx512: stepping failed" ;;
    esac
}

for cc in "${compilers[@]}"; do
    for level in "${levels[@]}"; do
        objects=()
        for source in lib/crypto/{machine,keccak,frodo,hqc}/*.c; do
            objects+=("$work/${source//\//_}.o")
            compile -c "$source" -o "${objects[-1]}"
        done
        check_divisions
        check_with_valgrind
        [ -z "$trace" ] || check_by_stepping
    done
done
