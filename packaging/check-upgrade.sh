#!/bin/sh
# Fails if putting NEW in place of INSTALLED would leave this site with a daemon that refuses its settings.
# The package and `make install` run it before they replace any file.
# Usage: check-upgrade.sh NEW_PROGRAM INSTALLED_PROGRAM
set -eu

[ $# = 2 ] || { echo "usage: $0 NEW_PROGRAM INSTALLED_PROGRAM" >&2; exit 2; }
installed=$2
[ -x "$installed" ] || exit 0

# Empty without systemd, or without the unit.
unit() { systemctl show --property "$1" --value muckle.service 2>/dev/null || true; }

start=$(unit ExecStart)
program=$(echo "$start" | sed -n 's/^{ path=\(.*\/muckle\) ; argv.*/\1/p')
[ -z "$program" ] || [ "$(realpath -m "$program")" = "$(realpath "$installed")" ] || exit 0
config=$(echo "$start" | sed -En 's/.* (-c|--config)[ =](.*) ; ignore_errors=.*/\2/p')
config=${config:-/etc/muckle/muckle.conf}
case $(unit ActiveState) in active | reloading) running=true ;; *) running=false ;; esac
$running || [ -e "$config" ] || exit 0

# Root can read files that the service cannot.
user=$(unit User) group=$(unit Group) groups=$(unit SupplementaryGroups)
as_service() {
    if [ -n "$user" ] && [ "$(id -u)" = 0 ]; then
        all=$(echo "$(id -G "$user") $groups" | xargs | tr ' ' ,)
        set -- setpriv --reuid "$user" --regid "${group:-$(id -g "$user")}" --groups "$all" "$@"
    fi
    (cd / && timeout 600 "$@" </dev/null 2>&1 >/dev/null)
}

# The service's user may have no way into the folder where NEW lies.
new=$(mktemp "$installed.XXXXXX")
trap 'rm -f "$new"' EXIT
trap 'exit 1' HUP INT TERM
install -m 0755 "$1" "$new"
status=0
said=$(as_service "$new" check -c "$config") || status=$?
[ "$status" != 0 ] || exit 0

exec >&2
report() {
    printf '\n%s\n\n' "$1"
    echo "$said" | sed '/^muckle: warning: /d; s/^/    /'
    echo
}
if [ "$status" != 1 ]; then
    heading="The new version of muckle could not check $config (exit status $status):"
else
    heading="The new version of muckle refuses the settings in $config:"
fi
if as_service "$installed" check -c "$config" >/dev/null; then
    report "$heading"
    echo "So the installed version stays, and its daemon is not touched. Repair this, then upgrade again at once:"
    echo "the installed version may not know a new setting, and then could not start until it is upgraded."
    exit 1
fi

# The installed version finds a fault too. That may hide one of the upgrade's, and need not keep a daemon from starting.
if $running && ! fatal=$(as_service "$new" check --load-only -c "$config"); then
    said=$fatal
    report "$heading"
    echo "The running daemon would not start again, so nothing is changed. The installed version's 'muckle check'"
    echo "fails too: the files may have changed since the daemon read them. Repair this, then upgrade again."
    exit 1
fi
report "Warning: 'muckle check' fails on $config, in the installed version and in the new one:"
echo "The upgrade goes on. Repair this afterwards."
