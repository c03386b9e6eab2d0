#!/bin/sh
# Prints the address that this machine's apt uses for an archive, or nothing.
# Usage: debian-mirror.sh Debian|Debian-Security
set -eu

# shellcheck disable=SC2016 # apt expands these
apt-get indextargets --format '$(REPO_URI) $(LABEL)' | awk -v label="$1" '$2 == label { print $1; exit }'
