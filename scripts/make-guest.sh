#!/bin/sh
# Makes the Debian tree that one kind of test guest starts from, unless it is there already.
# Usage: make-guest.sh FOLDER container|grub|systemd-boot
set -eu
kind=$2 dir=$1/$2
scripts=$(dirname "$0")

if [ "$(id -u)" != 0 ] || [ "$(uname -m)" != x86_64 ] || ! grep -qx ID=debian /etc/os-release; then
    echo "error: the guests need root on Debian for x86-64; a privileged container will do" >&2
    exit 1
fi

# A guest runs the agent that was built here, so its C library must not be older than this machine's.
suite=$(. /etc/os-release && echo "$VERSION_CODENAME")
emulator="qemu-system-x86_64:qemu-system-x86 mkfs.ext4:e2fsprogs"
kernel=kmod,linux-image-cloud-amd64,tiny-initramfs
case $kind in
container) tools=systemd-nspawn:systemd-container packages= ;;
grub) tools=$emulator packages=$kernel,grub-pc-bin ;;
systemd-boot)
    tools="$emulator /usr/share/OVMF/OVMF_CODE_4M.fd:ovmf sfdisk:fdisk mkfs.vfat:dosfstools mcopy:mtools"
    packages=$kernel,systemd-boot-efi,systemd-boot-tools
    # Debian 13 is the first with Nix 2.26.
    [ "$suite" != bookworm ] || suite=trixie
    ;;
*) echo "error: there is no guest of the kind $kind" >&2 && exit 2 ;;
esac
for pair in mmdebstrap:mmdebstrap socat:socat strip:binutils ip:iproute2 $tools; do
    command -v "${pair%:*}" >/dev/null || [ -e "${pair%:*}" ] ||
        sh "$scripts/install-package.sh" "${pair#*:}"
done
cmp -s "$0" "$dir/made-by" && exit 0

rm -rf "$dir/root" "$dir/made-by"
mkdir -p "$dir"
mmdebstrap --variant=essential \
    --dpkgopt='path-exclude=/usr/share/doc/*' --dpkgopt='path-exclude=/usr/share/locale/*' \
    --include=systemd-sysv,dbus,nix-bin,iproute2,nftables,socat${packages:+,$packages} \
    "$suite" "$dir/root"

if [ "$kind" = grub ]; then
    # A disk that holds only GRUB. It reads its menu from the guest's own disk, the second.
    chroot "$dir/root" grub-mkimage --format=i386-pc --prefix='(hd1)/boot/grub' --output=/core.img \
        biosdisk ext2 normal linux loadenv test
    cat "$dir/root/usr/lib/grub/i386-pc/boot.img" "$dir/root/core.img" >"$dir/grub.img"
    truncate --size=1M "$dir/grub.img"
fi
cp "$0" "$dir/made-by"
