#!/bin/sh
# Lists the links of the newest generations of each system profile, as NixOS's installers do.
cd /nix/var/nix/profiles
for profile in system system-profiles/*; do
    ls -dv "$PWD/$profile"-*-link 2>/dev/null | tail -n @limit@
done
