#!/bin/sh
# Stands in for NixOS's switch-to-configuration. It has real effects on systemd and the bootloader,
# and reports what fails with the messages and the exit codes of that program.
set -u
new=@out@
old=$(readlink /run/current-system)
exec >&2

exec 9>/run/switch.lock
flock -n 9 || { echo "Could not acquire lock" && exit 11; }
echo "$1 $(cat $new/version) $(basename "$(cat /proc/self/cgroup)")" >>/var/log/switches
sync /var/log/switches
[ "$1" != boot ] || exec $new/bin/install-bootloader

if ! cmp -s "$old/init-interface-version" $new/init-interface-version; then
    echo "Warning: the new NixOS configuration has an ‘init’ that is"
    echo "incompatible with the current configuration."
    exit 100
fi

units() { systemctl list-units --plain --no-legend "$@" | cut -d' ' -f1; }

# Only active units are compared. A new one is started by its target, and has no job of its own.
stop= start= restart= reload=
for unit in $(units --type=service --state=active,activating); do
    before=$old/etc/systemd/system/$unit after=$new/etc/systemd/system/$unit
    if [ ! -e "$before" ] || cmp -s "$before" "$after"; then
        continue
    elif [ ! -e "$after" ]; then
        grep -qx X-StopOnRemoval=false "$before" || stop="$stop $unit"
    elif grep -qx X-ReloadIfChanged=true "$after"; then
        reload="$reload $unit"
    elif grep -qx X-RestartIfChanged=false "$after"; then
        continue
    elif grep -qx X-StopIfChanged=false "$after"; then
        restart="$restart $unit"
    else
        stop="$stop $unit" start="$start $unit"
    fi
done

# A later problem overwrites the code of an earlier one.
code=0
run_jobs() {
    job=$1 && shift
    for unit; do
        systemctl "$job" "$unit" 2>/dev/null || { echo "Failed to $job $unit" && code=4; }
    done
}

run_jobs stop $stop
echo "activating the configuration..."
$new/activate 9>&- || { echo "Failed to run activate script" && code=2; }
systemctl reset-failed
systemctl daemon-reload
if [ -s $new/activate-user ]; then
    echo "reloading user units for nobody..."
    setpriv --reuid=nobody sh $new/activate-user ||
        { echo "warning: user activation for nobody failed" && code=4; }
fi
echo "restarting sysinit-reactivation.target"
run_jobs reload $reload
run_jobs restart $restart
run_jobs start $start sysinit.target multi-user.target

# A unit that waits to restart counts only if its main process has failed.
failed=$(units --state=failed)
for unit in $(units --state=auto-restart); do
    [ "$(systemctl show --value --property=ExecMainStatus "$unit")" = 0 ] || failed="$failed $unit"
done
if [ -n "$failed" ]; then
    echo "warning: the following units failed: $(echo $failed | sed 's/ /, /g')"
    systemctl status --no-pager --full $failed
    code=4
fi
exit $code
