#!/bin/sh
# Makes a Debian package from a finished build whose prefix is /usr. `make package` runs it.
# Usage: make-deb.sh BUILD_FOLDER OUTPUT_FOLDER
set -eu
umask 022

[ $# = 2 ] || { echo "usage: $0 BUILD_FOLDER OUTPUT_FOLDER" >&2; exit 2; }
here=$(realpath "$(dirname "$0")") build=$(realpath "$1") output=$(realpath "$2")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
# Debian's tools expect this layout.
root=$work/debian/muckle
doc=$root/usr/share/doc/muckle
cd "$work"

DESTDIR=$root cmake --install "$build" --strip >/dev/null
[ -x "$root/usr/bin/muckle" ] || { echo "configure $1 with -DCMAKE_INSTALL_PREFIX=/usr" >&2; exit 1; }
release=$("$root/usr/bin/muckle" --version | sed -n '1s/^muckle //p')
deps=$(sed -n 's/^MUCKLE_DEPS:[A-Z]*=//p' "$build/CMakeCache.txt")
revision=1 built_using=
mv "$doc/LICENSE" "$doc/copyright"
# Takes a library's name, its folder under deps, and Debian's names of its binary and source packages.
linked_in() {
    [ -f "$doc/LICENSE.$2" ] || return 0
    its=$(awk -v name="$3" '$1 ~ "^" name { sub(/\+b[0-9]+$/, "", $2); print $2 }' "$deps/$2/versions")
    # This binary package puts a version of its own before that of its source.
    [ "$2" != llhttp ] || its=${its#*~}
    built_using="${built_using:+$built_using, }$4 (= $its)"
    # So a rebuild with a repaired library counts as an upgrade.
    revision=$revision+$(echo "$2" | tr -d -)$(echo "$its" | tr :- ..)
    printf '\n%s, from %s %s, is linked in, under these terms:\n\n' "$1" "$4" "$its" |
        cat - "$doc/LICENSE.$2" >>"$doc/copyright"
    rm "$doc/LICENSE.$2"
}
# So does one that uses the system's OpenSSL.
[ ! -f "$doc/LICENSE.openssl" ] || revision=0
linked_in OpenSSL openssl libssl-dev openssl
linked_in AWS-LC aws-lc librust-aws-lc-sys-dev rust-aws-lc-sys
linked_in llhttp llhttp libllhttp-dev node-undici
version=$release-$revision

cp "$here/control" debian/control
# The project has no mail address. Whoever hands the package out can give theirs, as to Debian's own tools.
if [ -n "${DEBFULLNAME:-}" ] && [ -n "${DEBEMAIL:-}" ]; then
    awk '/^Maintainer:/ { $0 = $1 " " ENVIRON["DEBFULLNAME"] " <" ENVIRON["DEBEMAIL"] ">" } 1' "$here/control" >debian/control
fi
printf 'muckle (%s) unstable; urgency=medium\n\n  * Package of release %s.\n\n -- %s  %s\n' "$version" "$release" \
    "$(sed -n 's/^Maintainer: //p' debian/control)" "$(date -R -d "@${SOURCE_DATE_EPOCH:-$(date +%s)}")" >debian/changelog
gzip -9n <debian/changelog >"$doc/changelog.Debian.gz"
gzip -9n "$root"/usr/share/man/man?/*
install -D -m 0644 "$here/lintian-overrides" "$root/usr/share/lintian/overrides/muckle"

mkdir "$root/DEBIAN"
for script in preinst postinst prerm postrm; do
    install -m 0755 "$here/muckle.$script" "$root/DEBIAN/$script"
done
echo 'activate-noawait ldconfig' >"$root/DEBIAN/triggers"
for link in "$root"/usr/lib/*/libmuckle*.so; do
    echo "$(readlink "$link" | sed 's/\.so\./ /') muckle (>= $release)"
done >"$root/DEBIAN/shlibs"
(cd "$root" && find usr -type f -exec md5sum {} + | sort -k 2 >DEBIAN/md5sums)

dpkg-shlibdeps --warnings=1 "$root/usr/bin/muckle" "$root"/usr/lib/*/libmuckle*.so.*."$release"
# No symbol shows these versions: OpenSSL's algorithms are fetched by name, and libcurl's options are numbers.
curl=$(sed -n 's/^muckle_need(CURL libcurl \(.*\))$/\1/p' "$here/../cmake/Libraries.cmake")
sed -Ei "s/libssl[0-9a-z]+ /&(>= 3.5), &/; s/libcurl[0-9a-z]+ /&(>= ${curl:?}), &/" debian/substvars
dpkg-gencontrol -P"$root" -Vmuckle:Built-Using="$built_using"
# For preinst. They come last, or they would count in the installed size.
install -m 0644 "$here/check-upgrade.sh" "$root/DEBIAN/check-upgrade.sh"
install -m 0644 "$root/usr/bin/muckle" "$root/DEBIAN/muckle.new"
rm -f "$output"/muckle_*.deb
dpkg-deb --root-owner-group --build "$root" "$output"
