#!/bin/sh
# Installs a system into an empty folder on the file system of $BASE. For a virtual machine, it
# then makes disk.img from that.
set -eu
kind=$1 tree=$2 system=$3 host_key=$4

# A virtual machine's tree shares its files with the base, so none of those may be written to.
[ "$kind" = container ] && share=--reflink=auto || share=--link
cp -a $share "$BASE/root/." "$tree"
rm -rf "$tree/nix" "$tree/etc/nix" "$tree/etc/machine-id" "$tree"/boot/*

# Each program that a boot or a reload starts takes a second or so under emulation.
units=$tree/lib/systemd/system
rm -r "$tree"/lib/systemd/system-generators "$tree"/etc/systemd/system/*.wants "$units"/timers.target.wants
rm -f "$units"/*.wants/*getty* "$units"/*.wants/*utmp*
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
ln -s /run/current-system/etc/systemd/system "$tree/usr/local/lib/systemd/system"
[ ! -d guest-files ] || cp -r guest-files "$tree/srv/files"

nix copy --no-check-sigs --from "$PWD/builder" --to "$tree" "$system"
nix-env --store "$tree" --profile "$tree/nix/var/nix/profiles/system" --set "$system"
chroot "$tree" "$system/bin/install-bootloader"
chmod 755 "$tree"

case $kind in
grub) mkfs.ext4 -q -E lazy_itable_init=0 -d "$tree" disk.img 2G ;;
systemd-boot)
    truncate --size=2200M disk.img
    printf 'label: gpt\nstart=1MiB,size=127MiB,type=uefi\nstart=128MiB,size=2GiB\n' | sfdisk -q disk.img
    install -D "$tree/usr/lib/systemd/boot/efi/systemd-bootx64.efi" "$tree/boot/EFI/BOOT/BOOTX64.EFI"
    mkfs.vfat -F 32 -s 1 --offset=2048 disk.img $((127 * 1024))
    mcopy -s -i disk.img@@1M "$tree"/boot/* ::
    rm -r "$tree"/boot/*
    mkfs.ext4 -q -F -E lazy_itable_init=0,nodiscard,offset=$((128 << 20)) -d "$tree" disk.img 2G
    cp /usr/share/OVMF/OVMF_VARS_4M.fd efi-variables.img
    ;;
esac
