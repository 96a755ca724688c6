#!/bin/sh
# A member of an etcd cluster, on the `command` backend. The file `member` has its settings.
set -eu
cd "$(dirname "$0")"
case $1 in
current) cat current ;;
activate)
    echo "$(date +%s%N) activate $2" >>calls
    [ ! -e pid ] || kill "$(cat pid)" 2>/dev/null || true
    flock running true
    rm -f pid
    echo "$2" >current.new && mv current.new current
    # As with a unit of systemd, the switch returns before the service is ready.
    case $2 in *bad*) exit ;; esac
    set -a
    . ./member
    setsid flock running sh -c 'echo $$ >pid; sleep 1; exec etcd' >>etcd.log 2>&1 </dev/null &
    until [ -s pid ]; do sleep 0.05; done
    ;;
esac
