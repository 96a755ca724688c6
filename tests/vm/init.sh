#!/bin/sh
# The first process of a boot. systemd finds its units through /run/current-system.
export PATH=/usr/sbin:/usr/bin
mount -t proc proc /proc
mount -t tmpfs -o mode=755 tmpfs /run
ln -s @out@ /run/booted-system
ln -s @out@ /run/current-system

# Only what is synced survives a power cut, however slowly the test runs.
echo 0 >/proc/sys/vm/dirty_writeback_centisecs
echo 50 >/proc/sys/vm/dirty_background_ratio
echo 60 >/proc/sys/vm/dirty_ratio

grep -q ^nixfleet: /etc/passwd || [ ! -e @out@/units/nixfleet.service ] || useradd --system nixfleet

modprobe -a virtio_pci virtio_net
ip address add 10.0.2.15/24 dev eth0
ip link set eth0 up
exec /lib/systemd/systemd
