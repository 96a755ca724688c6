#!/bin/sh
# A container has no bootloader, so this only notes the default.
echo @out@ >/boot/default
