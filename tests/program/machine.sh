#!/bin/bash
# The first process of a machine of machines.py, which gives it new namespaces. When its input is closed, all others end with it.
# Usage: machine.sh BUILD_FOLDER
set -eu
[ $$ = 1 ] || { echo "machine.sh runs only in namespaces of its own" >&2 && exit 2; }
umask 022
mount -t tmpfs -o mode=755 none /run
for folder in /etc /usr/local /var/lib; do
    mkdir -p /run/upper$folder /run/work$folder
    mount -t overlay -o lowerdir=$folder,upperdir=/run/upper$folder,workdir=/run/work$folder none $folder
done
echo mounted >&2
rm -rf /etc/muckle /etc/wireguard/* /etc/systemd/system/{muckle,wg-quick}* /var/lib/muckle*
DESTDIR='' cmake --install "$1" --prefix /usr/local
for name in systemctl systemd-run journalctl sudo; do install "${0%/*}/systemctl.sh" /usr/local/sbin/$name; done
mount -t tmpfs -o mode=700 none /root
mount -t tmpfs none /tmp
# As udev leaves it, which a container may lack.
mount -t tmpfs -o mode=755 none /dev/net
mknod -m 666 /dev/net/tun c 10 200
ip link set lo up
echo ready >&2
read -r
