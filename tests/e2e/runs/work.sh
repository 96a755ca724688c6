#!/bin/sh
# The action `work`. Files in its host's folder say how it behaves.
cd "$(dirname "$0")/hosts/$NIXFLEET_HOST"
[ ! -e stubborn ] || trap '' TERM
echo "$NIXFLEET_RUN" >>began
echo "hello from $NIXFLEET_HOST"
if [ -e slow ]; then
    while [ -e slow ]; do sleep 0.05; done &
    echo "$$ $!" >pids.new
    mv pids.new pids
    wait
fi
exit "$(cat code 2>/dev/null || echo 0)"
