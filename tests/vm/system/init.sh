#!/bin/sh
# The first process of a boot. systemd finds its units through /run/current-system.
export PATH=/usr/sbin:/usr/bin

if [ -n "$container" ]; then
    # The sockets in /host stand in for a virtual machine's serial port and network.
    setsid socat PTY,link=/dev/ttyS1,rawer UNIX-CONNECT:/host/control,retry=100,interval=0.1 &
    until [ -e /dev/ttyS1 ]; do sleep 0.1; done
    ip address add 10.0.2.100/24 dev lo
    setsid socat TCP-LISTEN:4222,bind=10.0.2.100,fork UNIX-CONNECT:/host/bus &
    setsid socat TCP-LISTEN:80,bind=10.0.2.101,fork UNIX-CONNECT:/host/cache &
else
    mount -t proc proc /proc
    mount -t tmpfs -o mode=755 tmpfs /run

    # Only what is synced survives a power cut, however slowly the test runs.
    echo 0 >/proc/sys/vm/dirty_writeback_centisecs
    echo 50 >/proc/sys/vm/dirty_background_ratio
    echo 60 >/proc/sys/vm/dirty_ratio

    modprobe -a virtio_pci virtio_net
    ip address add 10.0.2.15/24 dev eth0
    ip link set eth0 up
fi
if [ @loader@ = systemd-boot ]; then
    modprobe -a efivarfs vfat nls_cp437 nls_ascii
    mount -t devtmpfs devtmpfs /dev
    mount /dev/nvme0n1p1 /boot
fi

ln -s @out@ /run/booted-system
ln -s @out@ /run/current-system
grep -q ^nixfleet: /etc/passwd || [ ! -e @out@/etc/systemd/system/nixfleet.service ] ||
    useradd --system nixfleet
exec /lib/systemd/systemd
