#!/bin/sh
# Runs a build, and shows one line in place of its steps. All else that it prints is passed on, to standard error.
# Usage: progress.sh COMMAND...
set -u

redraw=false started=false drawn=false
[ ! -t 2 ] || [ "${TERM:-dumb}" = dumb ] || redraw=true
end=progress.sh-$$-status:

step() {
    if $redraw; then
        printf '\rBuilding %s' "$1"
        drawn=true
    elif ! $started; then
        echo Building
    fi
    started=true
}

end_line() {
    ! $drawn || echo
    drawn=false
}

{
    "$@" 2>&1
    printf '\n%s%s\n' "$end" $?
} | {
    while IFS= read -r line; do
        case $line in
        "$end"*) end_line && exit "${line#"$end"}" ;;
        \[*%\]\ Built\ target\ * | \[*\]\ Re-checking\ *) ! $started || step "${line%%\]*}]" ;;
        \[*[0-9]%\]\ * | \[[0-9]*/*[0-9]\]\ *) step "${line%%\]*}]" ;;
        '' | '-- '* | 'ninja: no work to do.' | 'Consolidate compiler generated '*) ;;
        *) end_line && printf '%s\n' "$line" ;;
        esac
    done
    exit 1
} >&2
