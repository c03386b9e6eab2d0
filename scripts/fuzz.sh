#!/bin/sh
# Builds the fuzz targets with clang, ASan and UBSan, and runs them.
# Usage: fuzz.sh                       every target briefly, from its seeds, with a fixed seed
#        fuzz.sh SECONDS [TARGET...]   each for that long, JOBS at a time, keeping what it learns for the next run
set -eu

cd "$(dirname "$0")/.."
build=${BUILD:-build/fuzz}
jobs=${JOBS:-$(getconf _NPROCESSORS_ONLN)}
brief_runs=3000
export MUCKLE_DEPS="${MUCKLE_DEPS:-$PWD/build/deps}"

run_target() {
    seconds=$1 name=$2
    corpus=$build/corpus/$name log=$build/$name.log
    if [ "$seconds" = 0 ]; then
        corpus=$build/brief/$name
        rm -rf "$corpus"
        set -- -seed=1 -runs=$brief_runs
    else
        set -- -max_total_time="$seconds"
    fi
    mkdir -p "$corpus"
    [ ! -f "fuzz/$name.dict" ] || set -- "$@" -dict="fuzz/$name.dict"
    set -- "$@" "$corpus"
    [ ! -d "fuzz/seeds/$name" ] || set -- "$@" "fuzz/seeds/$name"

    # With CMOCKA_TEST_ABORT, an assertion in a shared test helper says why before it stops.
    if CMOCKA_TEST_ABORT=1 "$build/fuzz/fuzz_$name" -timeout=60 -artifact_prefix="$build/$name-" "$@" >"$log" 2>&1; then
        echo "$name: $(grep '^Done' "$log"), $(grep DONE "$log" | grep -o 'cov: [0-9]*')"
    else
        tail -n 60 "$log" >&2
        echo "$name: FAILED; the whole log is $log" >&2
        return 1
    fi
}

if [ "${1:-}" = --one ]; then
    run_target "$2" "$3"
    exit
fi

seconds=${1:-0}
case $seconds in *[!0-9]*) echo "usage: fuzz.sh [SECONDS [TARGET...]]" >&2 && exit 2 ;; esac
[ $# = 0 ] || shift
if [ $# = 0 ]; then
    for source in fuzz/fuzz_*.c; do
        source=${source#fuzz/fuzz_}
        set -- "$@" "${source%.c}"
    done
fi
for name in "$@"; do
    [ -f "fuzz/fuzz_$name.c" ] || { echo "fuzz.sh: there is no fuzz/fuzz_$name.c" >&2 && exit 2; }
done

scripts/setup.sh build test fuzz
CC=clang cmake -S . -B "$build" --log-level=WARNING -DMUCKLE_DEPS="$MUCKLE_DEPS" -DMUCKLE_TESTS=ON -DMUCKLE_FUZZ=ON \
    -DMUCKLE_SANITIZE=address,undefined -DCMAKE_C_FLAGS_RELWITHDEBINFO='-O2 -g1 -DNDEBUG' >/dev/null
printf 'fuzz_%s\n' "$@" | xargs cmake --build "$build" -j "$jobs" --target >"$build/build.log" 2>&1 ||
    { tail -n 60 "$build/build.log" >&2 && exit 1; }
printf '%s\n' "$@" | xargs -n 1 -P "$jobs" scripts/fuzz.sh --one "$seconds"
