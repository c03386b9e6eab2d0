#!/bin/bash
# Stands in for systemctl, systemd-run, journalctl and sudo, by the name that it is called with. See machines.py.
# It takes a unit's commands, user, capabilities and environment from the unit's files. It has none of systemd's sandbox.
set -eu
mkdir -p /run/units

setting() {
    local file=${unit/@*/@}.service
    cat {/usr/local,}/lib/systemd/system/"$file" /etc/systemd/system/"$unit".service.d/*.conf 2>/dev/null |
        sed -n "s/^$1=//p" | sed "s/%i/${unit#*@}/g" | tr -d '"'
}

# shellcheck disable=SC2046 # a setting is a list of words
execute() {
    local user caps as=()
    user=$(setting User) caps=$(setting AmbientCapabilities | tr 'A-Z \n' a-z,, | sed 's/cap_/+/g; s/,$//')
    [ -z "$user" ] || as=(setpriv --reuid "$user" --regid "$user" --init-groups --inh-caps "$caps" --ambient-caps "$caps")
    cd /
    exec env $(setting Environment) "${as[@]}" $(setting "$1")
}

is_running() { [ -e "/run/units/$unit.pid" ] && kill -0 "$(cat "/run/units/$unit.pid")" 2>/dev/null; }

start() {
    local log=/run/units/$unit.log folder before
    for folder in $(setting StateDirectory | sed 's|[^ ]\+|/var/lib/&|g') $(setting RuntimeDirectory | sed 's|^|/run/|'); do
        install -d -m 0700 -o "$(setting User)" -g "$(setting Group)" "$folder"
    done
    if [ "$(setting Type)" = oneshot ]; then
        (execute ExecStart) </dev/null >>"$log" 2>&1 || { cat "$log" && false; }
    elif ! is_running; then
        touch "$log"
        before=$(wc -l <"$log")
        execute ExecStart </dev/null >>"$log" 2>&1 &
        echo $! >"/run/units/$unit.pid"
        until tail -n +$((before + 1)) "$log" | grep -q 'is running'; do
            is_running || { cat "$log" && false; }
            sleep 0.05
        done
    fi
}

stop() {
    ! is_running || kill "$(cat "/run/units/$unit.pid")"
    while is_running; do sleep 0.05; done
}

unit=${*: -1}
case "${0##*/} $*" in
"sudo "*) exec "$@" ;;
"journalctl -u $unit") cat "/run/units/$unit.log" ;;
"systemd-run --unit "*) "${@:3}" </dev/null >"/run/units/$2.log" 2>&1 & ;;
"systemctl daemon-reload") ;;
"systemctl enable --now $unit" | "systemctl start $unit") start ;;
"systemctl stop $unit") stop ;;
"systemctl try-restart $unit") if is_running; then stop; start; fi ;;
"systemctl reload $unit") execute ExecReload ;;
*) echo "the stand-in for systemd does not know: ${0##*/} $*" >&2 && exit 2 ;;
esac
