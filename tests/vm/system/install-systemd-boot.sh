#!/bin/sh
# Writes entries shaped like NixOS's, for each profile's generations, and deletes all others.
# The default changes only if this system is among them.
set -eu
mkdir -p /boot/loader/entries /boot/EFI/nixos
cd /boot
rm -f loader/entries/nixos-*
for link in $(@out@/bin/generations); do
    system=$(readlink "$link")
    kernel=EFI/nixos/$(basename "$(readlink "$system/kernel")").efi
    entry=nixos-$(basename "$link" -link).conf
    [ -e "$kernel" ] || cp "$system/kernel" "$kernel"
    printf 'title NixOS\nlinux /%s\noptions init=%s/init %s\n' \
        "$kernel" "$system" "$(cat "$system/kernel-params")" >"loader/entries/$entry"
    [ "$system" != @out@ ] || printf 'timeout 0\ndefault %s\n' "$entry" >loader/loader.conf
done
[ ! -e /etc/loader.conf ] || cp /etc/loader.conf loader/loader.conf
sync -f /boot
