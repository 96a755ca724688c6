#!/bin/sh
# Boots a tree in a container that reaches nothing but the bus and the cache. Standard input and
# output lead to its control shell.
set -eu
tree=$1 cgroup=$2 bus=$3 cache=$4

mkdir -p sockets
exec 3<&0
socat UNIX-LISTEN:sockets/control STDIO <&3 &
socat -lf/dev/null UNIX-LISTEN:sockets/bus,fork "TCP:$bus" &
socat -lf/dev/null UNIX-LISTEN:sockets/cache,fork "TCP:$cache" &

# In namespaces of its own, systemd-nspawn needs no systemd on this machine and changes nothing here.
echo $$ >"$cgroup/cgroup.procs"
exec unshare --cgroup --mount --pid --fork --kill-child --mount-proc sh -ec '
    mount -t tmpfs tmpfs /run
    mount -t tmpfs tmpfs /sys/fs/cgroup
    mount -t cgroup2 cgroup2 /sys/fs/cgroup
    systemd-nspawn --directory="$1" --bind="$PWD/sockets:/host" --private-network --register=no \
        --keep-unit --link-journal=no --resolv-conf=off --timezone=off --console=read-only \
        "$(cat "$1/boot/default")/init" systemd.journald.forward_to_console=1
    exit' sh "$tree" </dev/null >>logs/console.log
