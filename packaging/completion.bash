# Completion for deferctl, deferd and nbdsrv. It gets commands, options and names from the programs.
# shellcheck shell=bash

# Never pass names from the config to `compgen -W`, which would expand them as shell code.
_defer_offer() {
    local word
    while IFS= read -r word; do
        [[ $word && $word == "$current"* ]] && COMPREPLY+=("$(printf %q "$word")")
    done
    return 0
}

# _defer_names KIND: volume, client or server.
_defer_names() {
    deferctl -c "$config" check 2>/dev/null | sed -n "s/^$1 \([^:]*\): .*/\1/p"
}

_defer() {
    local current=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]}
    local config=/etc/defer/defer.conf program=${1##*/} arguments=() i
    COMPREPLY=()
    for ((i = 1; i < COMP_CWORD; i++)); do
        case ${COMP_WORDS[i]} in
        -c | --config) config=${COMP_WORDS[++i]} ;;
        -n | --name | -l | --log | --log-level | --logging | --flush | --seed | --dir | --count | --nbd) ((++i)) ;;
        -*) ;;
        *) arguments+=("${COMP_WORDS[i]}") ;;
        esac
    done
    case $previous:$current:$program:${arguments[0]-}:${#arguments[@]} in
    -c:* | --config:* | --log:* | --dir:*) compopt -o default 2>/dev/null ;;
    --seed:* | --count:* | --nbd:*) ;;
    -n:*:nbdsrv:* | --name:*:nbdsrv:*) _defer_offer < <(_defer_names server) ;;
    -n:*:deferctl:reload:* | --name:*:deferctl:reload:* | -n:*:deferctl:paths:* | --name:*:deferctl:paths:*)
        _defer_offer < <(_defer_names server; _defer_names client)
        ;;
    -n:* | --name:*) _defer_offer < <(_defer_names client) ;;
    -l:* | --log-level:*) _defer_offer < <(printf '%s\n' info warning error) ;;
    --logging:*) _defer_offer < <(printf '%s\n' peer client server) ;;
    --flush:*) _defer_offer < <(printf '%s\n' disk memory) ;;
    *:-*) _defer_offer < <("$1" --help | grep -oE -- '--[a-z-]+' | sort -u) ;;
    *:deferctl::0) _defer_offer < <("$1" --help | sed -n 's/^  \([a-z]\+\) .*/\1/p' | sort -u) ;;
    *:deferctl:attach:1 | *:deferctl:drain:1) _defer_offer < <(_defer_names volume) ;;
    *:deferctl:attach:2 | *:deferctl:detach:1) _defer_offer < <(compgen -G '/dev/nbd*'; compgen -G '/dev/defer/*') ;;
    *:deferctl:cache:1) _defer_offer < <(printf '%s\n' drop warm) ;;
    *:deferctl:cache:2) _defer_offer < <(_defer_names volume) ;;
    *:deferctl:volume:1) _defer_offer < <(printf '%s\n' move unfence) ;;
    *:deferctl:volume:2) _defer_offer < <(_defer_names volume) ;;
    *:deferctl:volume:3) _defer_offer < <(_defer_names client) ;;
    *:deferctl:accept:1) _defer_offer < <(printf '%s\n' store state) ;;
    store:*:deferctl:accept:2) _defer_offer < <(_defer_names volume) ;;
    state:*:deferctl:accept:2) _defer_offer < <(_defer_names server) ;;
    *:deferctl:recover:1) _defer_offer < <(_defer_names client) ;;
    *:deferctl:drill:*) _defer_offer < <("$1" drill --list | cut -d' ' -f1) ;;
    *:deferctl:init:1 | *:deferctl:log:1 | *:nbdsrv::0) compopt -o default 2>/dev/null ;;
    esac
    return 0
}

complete -F _defer deferctl deferd nbdsrv
