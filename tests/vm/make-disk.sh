#!/bin/sh
# Makes disk.img, which boots a system, in an empty folder on the file system of $BASE.
set -eu
tree=$1 system=$2 host_key=$3

# The tree shares its files with the base, so none of those may be written to.
cp -al "$BASE/root/." "$tree"
rm -rf "$tree/nix" "$tree/etc/nix" "$tree/etc/machine-id"

# Each program that a boot or a reload starts takes a second or so under emulation.
units=$tree/lib/systemd/system
rm -r "$tree"/lib/systemd/system-generators "$tree"/etc/systemd/system/*.wants "$units"/timers.target.wants
rm "$units"/*.wants/*getty* "$units"/*.wants/*utmp*
find "$units/sysinit.target.wants" -type l ! -name 'systemd-journald.*' -delete

mkdir -p "$tree/etc/nix" "$tree/usr/local/lib/systemd"
cat >"$tree/etc/nix/nix.conf" <<END
substituters = http://10.0.2.101
trusted-public-keys = $(cat cache.pub)
flake-registry =
build-users-group =
END
echo 0123456789abcdef0123456789abcdef >"$tree/etc/machine-id"
install -D -m 600 "$host_key" "$tree/etc/ssh/ssh_host_ed25519_key"
ln -s /run/current-system/units "$tree/usr/local/lib/systemd/system"
[ ! -d guest-files ] || cp -r guest-files "$tree/srv/files"

nix copy --no-check-sigs --from "$PWD/builder" --to "$tree" "$system"
nix-env --store "$tree" --profile "$tree/nix/var/nix/profiles/system" --set "$system"
chroot "$tree" "$system/bin/install-grub"
chmod 755 "$tree"
mkfs.ext4 -q -E lazy_itable_init=0 -d "$tree" disk.img 2G
