#!/bin/sh
# Stands in for NixOS's switch-to-configuration, with real effects on systemd and GRUB.
set -eu
new=@out@
old=$(readlink /run/current-system)

exec 9>/run/switch.lock
flock -n 9 || { echo "Could not acquire lock" >&2 && exit 11; }
echo "$1 $(cat $new/version) $(basename "$(cat /proc/self/cgroup)")" >>/var/log/switches
sync /var/log/switches

if [ "$1" = boot ]; then
    $new/bin/install-grub
    # GRUB does not read the file system's journal.
    fsfreeze --freeze / && fsfreeze --unfreeze /
    exit
fi

stop= start=
for file in "$old"/units/*.service; do
    unit=${file##*/}
    [ -e "$new/units/$unit" ] || grep -qx X-StopOnRemoval=false "$file" || stop="$stop $unit"
done
for file in "$new"/units/*.service; do
    unit=${file##*/}
    cmp -s "$file" "$old/units/$unit" || grep -qx X-RestartIfChanged=false "$file" || start="$start $unit"
done

[ -z "$stop" ] || systemctl stop $stop
ln -sfn $new /run/current-system
systemctl daemon-reload
[ -z "$start" ] || systemctl restart $start || exit 4
systemctl start sysinit.target multi-user.target
[ -z "$(systemctl list-units --failed --no-legend)" ] || exit 4
