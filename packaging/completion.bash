# shellcheck shell=bash
# Completion for muckle. It reads commands, options and their choices from --help, so it knows them all.

# Puts each row of the help on one line.
_muckle_rows() {
    awk '/^  ([^ ]|    --)/ { printf "\n" } /^  / { printf "%s", $0 } END { printf "\n" }' | tr -s ' '
}

_muckle_offer() {
    mapfile -t COMPREPLY < <(compgen -W "$2" -- "$1")
}

_muckle_peers() {
    local i file=/etc/muckle/muckle.conf
    for ((i = 1; i < ${#COMP_WORDS[@]} - 1; i++)); do
        case ${COMP_WORDS[i]} in -c | --config) file=${COMP_WORDS[i + 1]} ;; esac
        [ "$file" != = ] || file=${COMP_WORDS[i + 2]}
    done
    file=${file/#\~/$HOME}
    [ ! -f "$file" ] || "$1" peer list -c "$file" 2>/dev/null | cut -d: -f1
}

_muckle() {
    local word=${COMP_WORDS[COMP_CWORD]} before=${COMP_WORDS[COMP_CWORD - 1]} command=("${COMP_WORDS[0]/#\~/$HOME}")
    local help commands row i

    # bash makes three words of --option=value.
    [ "$word" != = ] || word=
    [ "$before" != = ] || before=${COMP_WORDS[COMP_CWORD - 2]}
    for ((i = 1; ; i++)); do
        help=$("${command[@]}" --help 2>/dev/null) || return 0
        commands=$(sed -nE '/^Commands:/,/^$/ s/^  ([a-z][a-z-]*).*/\1/p' <<<"$help")
        [[ $i -lt $COMP_CWORD && -n $commands ]] || break
        grep -qxF -- "${COMP_WORDS[i]}" <<<"$commands" || return 0
        command+=("${COMP_WORDS[i]}")
    done

    row=$(_muckle_rows <<<"$help" | awk -v option="$before" \
        '$1 ~ /^-.,$/ { if ($1 == option ",") $2 = option; sub(/^ ?-., /, "") } $1 == option && $2 ~ /^[A-Z]+$/')
    if [[ $before == -* && -n $row ]]; then
        [[ $row != *'one of: '* ]] || _muckle_offer "$word" "$(tr -d , <<<"${row##*one of: }")"
    elif [[ $word == -* ]]; then
        _muckle_offer "$word" "$(sed -nE 's/^  (-., |    )(--[a-z0-9-]+).*/\2/p' <<<"$help")"
    elif [ -n "$commands" ]; then
        _muckle_offer "$word" "$commands"
    elif grep -q '^  PEER ' <<<"$help"; then
        _muckle_offer "$word" "$(_muckle_peers "${command[0]}")"
    fi
}

complete -o default -F _muckle muckle
