#!/bin/sh
# A test host on the `command` backend. It keeps its own record of each call, with the time.
set -eu
cd "$(dirname "$0")"

case $1 in
current)
    [ ! -e current ] || cat current
    exit
    ;;
probe)
    case $(cat current) in *bad*) echo "the service is broken" && exit 1 ;; esac
    [ ! -e sick ] || { echo "the host is sick" && exit 1; }
    exit
    ;;
esac

echo "$(date +%s%N) $1 $2" >>calls
while [ -e "block-$1" ]; do sleep 0.1; done
[ ! -e "exit-$1-$2" ] || { echo "cannot $1 $2" >&2 && exit "$(cat "exit-$1-$2")"; }

case $1 in
activate) echo "$2" >current.new && mv current.new current ;;
commit) echo "$2" >committed.new && mv committed.new committed ;;
esac
