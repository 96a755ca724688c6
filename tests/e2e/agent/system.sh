#!/bin/sh
# Stands in for every activation program of a test system, on the host under $NIXFLEET_ROOT.
set -eu
out=@out@
version=@version@
cd "$NIXFLEET_ROOT"
call=${1:-$(basename "$0")}

exec 9>run/switch.lock
flock -n 9 || { echo "Could not acquire lock" >&2 && exit 11; }
echo "$call $version" >>calls

case $call in
test | activate) ln -sfn "$out" run/current-system ;;
register-profile)
    nix-env --store "$NIXFLEET_ROOT" --set "$out" \
        --profile "$NIXFLEET_ROOT/nix/var/nix/profiles/system-manager-profiles/system-manager"
    ;;
boot)
    [ ! -e boot/full ] || { echo "/boot: No space left on device" >&2 && exit 1; }
    # Like NixOS, it lists the newest generations of each profile, with their specialisations.
    limit=$(cat boot/limit)
    for profile in nix/var/nix/profiles/system $(cat boot/other-profiles); do
        for link in $(ls -dv "$profile"-*-link 2>/dev/null | tail -n "$limit"); do
            readlink "$link" "$link"/specialisation/* || true
        done
    done >boot/entries
    echo "$out" >boot/default
    ;;
esac

[ ! -e "after-$call-$version" ] || . "./after-$call-$version"
