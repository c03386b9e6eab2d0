#!/bin/bash
# Runs every linter on every file, tests too. `make lint` installs them first.
set -euo pipefail
cd "$(dirname "$0")/.."

build=${BUILD:-build}/lint
files() { git ls-files --cached --others --exclude-standard -z -- "$@"; }

echo "clang-format"
files '*.c' '*.h' | xargs -0 clang-format --dry-run --Werror
echo "shellcheck"
files '*.sh' '*.bash' '*.preinst' '*.postinst' '*.postrm' '*.prerm' .ci/run | xargs -0 shellcheck
echo "luacheck"
files '*.lua' | xargs -0 luacheck --quiet --std lua52 --max-line-length 125 --read-globals Proto ProtoField ProtoExpert Field \
    DissectorTable base expert register_postdissector DESEGMENT_ONE_MORE_SEGMENT --
echo "flake8"
files '*.py' | xargs -0 /usr/bin/python3 -m flake8
echo "mypy"
files '*.py' ':!tests/' | xargs -0 -r /usr/bin/python3 -m mypy --strict --cache-dir="$build/mypy"

echo "clang-tidy"
configure() {
    CC=clang cmake -S . -B "$build/$1" --log-level=WARNING -DMUCKLE_DEPS="${MUCKLE_DEPS:-$PWD/build/deps}" \
        -DMUCKLE_TESTS=ON -DMUCKLE_FUZZ=ON -DCMAKE_BUILD_TYPE=Debug -DMUCKLE_CRYPTO="$1" >/dev/null
}
tidy() { xargs -0 -n 1 -P "$(nproc)" clang-tidy -p "$build/$1" --quiet 2>&1 | { grep -v ' generated\.$' || true; }; }
configure openssl
files '*.c' ':!*aws_lc*' | tidy openssl
if configure aws-lc 2>/dev/null; then
    { files '*aws_lc*.c' && git grep -lz MUCKLE_AWS_LC -- '*.c'; } | tidy aws-lc
else
    echo "SKIPPED: clang-tidy on the files that need AWS-LC; 'make CRYPTO=aws-lc' gets it"
fi
