#!/bin/sh
# Makes the Debian tree and the bootloader that the guests of `make test-vm` start from, once.
set -eu
dir=$1
scripts=$(dirname "$0")

if [ "$(id -u)" != 0 ] || [ "$(uname -m)" != x86_64 ] || ! grep -qx ID=debian /etc/os-release; then
    echo "error: make test-vm needs root on Debian for x86-64; a container will do" >&2
    exit 1
fi
for pair in mmdebstrap:mmdebstrap qemu-system-x86_64:qemu-system-x86 mkfs.ext4:e2fsprogs \
    socat:socat strip:binutils; do
    command -v "${pair%:*}" >/dev/null || sh "$scripts/install-package.sh" "${pair#*:}"
done
cmp -s "$0" "$dir/made-by" && exit 0

rm -rf "$dir/root" "$dir/made-by"
mkdir -p "$dir"
# The guest runs the agent that was built here, so it needs this machine's C library.
suite=$(. /etc/os-release && echo "$VERSION_CODENAME")
mmdebstrap --variant=essential \
    --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
    --include=systemd-sysv,dbus,nix-bin,iproute2,nftables,kmod,grub-pc-bin \
    --include=linux-image-cloud-amd64,tiny-initramfs \
    "$suite" "$dir/root"

# A disk that holds only GRUB. It reads its menu from the guest's own disk, the second.
chroot "$dir/root" grub-mkimage --format=i386-pc --prefix='(hd1)/boot/grub' --output=/core.img \
    biosdisk ext2 normal linux loadenv test
cat "$dir/root/usr/lib/grub/i386-pc/boot.img" "$dir/root/core.img" >"$dir/grub.img"
truncate --size=1M "$dir/grub.img"
cp "$0" "$dir/made-by"
