#!/bin/sh
# Writes a menu shaped like NixOS's: this system as the default, then each profile's generations.
set -eu

entry() {
    echo "menuentry \"$1\" {"
    echo "  linux $2/kernel init=$2/init $(cat "$2/kernel-params")"
    echo "}"
}

mkdir -p /boot/grub
cd /boot/grub
[ -e grubenv ] || grub-editenv grubenv create
{
    echo 'set timeout=0
load_env
if [ "$next_entry" ]; then
  set default="$next_entry"
  set next_entry=
  save_env next_entry
else
  set default=0
fi'
    entry Default @out@
    echo 'submenu "All configurations" {'
    for link in $(@out@/bin/generations); do
        entry "Configuration (${link##*/})" "$(readlink "$link")"
    done
    echo "}"
} >grub.cfg.new
mv grub.cfg.new grub.cfg

# GRUB does not read the file system's journal. While the disk is being made, there is none.
[ ! -e /run/booted-system ] || { fsfreeze --freeze / && fsfreeze --unfreeze /; }
