#!/bin/bash
# Makes the guests' disk, kernel and initrd: this machine's release of Debian, from this machine's mirror. It takes root.
# The disk has what the given packages depend on, but not the packages themselves.
# Usage: make-image.sh FOLDER PACKAGE_FILE...
set -euo pipefail
umask 022
PATH=$PATH:/usr/sbin:/sbin

[ $# -ge 2 ] || { echo "usage: $0 FOLDER PACKAGE_FILE..." >&2; exit 2; }
fail() { echo "make-image.sh: $*" >&2 && exit 1; }
here=$(realpath "$(dirname "$0")") folder=$(realpath -m "$1")
shift

packages=$({
    echo linux-image-amd64 initramfs-tools systemd-sysv udev dbus kmod procps iproute2 iputils-ping nftables tcpdump curl \
        wireguard-tools charon-systemd strongswan-swanctl libstrongswan-standard-plugins
    for file; do dpkg-deb --field "$file" Depends Pre-Depends | sed -E 's/^[A-Za-z-]+: //; s/\([^)]*\)|\|[^,]*//g'; done
} | tr -s ', ' '\n' | sort -u)
recipe=$(cat "$0" "$here/agent.sh" | sha256sum)
if [ "$(cat "$folder/recipe" 2>/dev/null)" = "$recipe" ] && ! grep -qvxFf "$folder/packages" <<<"$packages"; then
    exit 0
fi

[ "$(dpkg --print-architecture)" = amd64 ] || fail "the guest is amd64, and so this machine must be"
[ "$(id -u)" = 0 ] || exec sudo "$0" "$folder" "$@"
release=$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)
main=$("$here/../../scripts/debian-mirror.sh" Debian)
security=$("$here/../../scripts/debian-mirror.sh" Debian-Security)
[ -n "$main" ] || fail "apt knows no Debian mirror; run 'apt-get update', then try again"
sources=("deb $main $release main")
[ -z "$security" ] || sources+=("deb $security $release-security main")
valid=true
eval "$(apt-config shell valid Acquire::Check-Valid-Until/b)"

echo "Making a guest of Debian $release, which takes a minute or two" >&2
# /tmp may be in memory, or forbid devices.
work=$(mktemp -d "${TMPDIR:-/var/tmp}/muckle-guest.XXXXXX")
trap 'rm -rf --one-file-system "$work"' EXIT
chmod 755 "$work"
root=$work/root
put() { install -D -m 0644 /dev/stdin "$root/$1"; }

# A small initrd saves time both here and at each boot.
put etc/initramfs-tools/conf.d/guest <<<$'MODULES=list\nRESUME=none'
put usr/share/initramfs-tools/modules.d/guest <<<$'virtio_pci\nvirtio_blk\next4\ncrc32c_generic'
timeout 900 unshare --mount mmdebstrap --quiet --variant=minbase --skip=check/empty --include="${packages//$'\n'/,}" \
    --dpkgopt=force-unsafe-io --aptopt="Acquire::Check-Valid-Until \"$valid\"" --aptopt='Acquire::Retries "3"' \
    --keyring=/usr/share/keyrings/debian-archive-keyring.gpg "$release" "$root" "${sources[@]}"

# The guest gets its name from the kernel's command line, and its address by its MAC address. It has no DNS and no mirror.
rm -f "$root"/etc/{hostname,resolv.conf,apt/sources.list}
put etc/hosts <<<'127.0.0.1 localhost'
for n in 1 2; do
    printf '[Match]\nMACAddress=52:54:00:00:00:0%s\n[Network]\nAddress=192.0.2.%s/24\nLinkLocalAddressing=no\n' $n $n |
        put etc/systemd/network/wire-$n.network
done
put etc/fstab <<<'host /host 9p trans=virtio,version=9p2000.L,msize=262144 0 0'
mkdir "$root/host"
put etc/apt/apt.conf.d/yes <<<'APT::Get::Assume-Yes "true";'
# Emulation on a busy machine is very slow.
put etc/systemd/system.conf.d/slow.conf <<<$'[Manager]\nDefaultTimeoutStartSec=900\nDefaultDeviceTimeoutSec=900'
install -m 0755 "$here/agent.sh" "$root/usr/local/sbin/agent"
put etc/systemd/system/agent.service <<END
[Unit]
After=multi-user.target
[Service]
User=root
WorkingDirectory=/root
ExecStart=/usr/local/sbin/agent
[Install]
WantedBy=multi-user.target
END
units() { chroot "$root" systemctl --quiet --root / "$@"; }
units enable agent systemd-networkd
units disable strongswan
units mask getty.target timers.target e2scrub_reap.service ldconfig.service

mkdir "$work/image"
cp "$root"/boot/vmlinuz-* "$work/image/kernel"
cp "$root"/boot/initrd.img-* "$work/image/initrd"
mke2fs -q -t ext4 -E lazy_itable_init=0 -d "$root" "$work/image/disk" 2G >/dev/null
echo "$recipe" >"$work/image/recipe"
{ echo "$packages" && sed -n 's/^Package: //p' "$root/var/lib/dpkg/status"; } >"$work/image/packages"
chmod 644 "$work"/image/*
chown -R "${SUDO_UID:-0}" "$work/image"
rm -rf "$folder"
mv "$work/image" "$folder"
