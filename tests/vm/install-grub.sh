#!/bin/sh
# Writes a menu shaped like NixOS's: this system as the default, then every generation.
set -eu
# With fixed addresses, QEMU translates each program only once.
# A TSC that is calibrated on a busy machine runs fast, and the guest has no time service.
for_emulation="tsc=unstable norandmaps nokaslr mitigations=off init_on_alloc=0 cryptomgr.notests audit=0 \
no_timer_check nosoftlockup nvme_core.io_timeout=600 systemd.default_timeout_start_sec=600"

entry() {
    echo "menuentry \"$1\" {"
    echo "  linux $2/kernel init=$2/init root=/dev/nvme0n1 rootwait rw console=ttyS0 quiet" \
        "$for_emulation" systemd.journald.forward_to_console=1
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
fi'
    entry Default @out@
    echo 'submenu "All configurations" {'
    for link in /nix/var/nix/profiles/system-*-link; do
        entry "Configuration (${link##*/})" "$(readlink "$link")"
    done
    echo "}"
} >grub.cfg.new
mv grub.cfg.new grub.cfg
