#!/bin/sh
# Stands in for NixOS's activation script, which goes on after a snippet that fails.
status=0
sh -e @out@/snippet || { echo "Activation script snippet 'test' failed ($?)" && status=1; }
ln -sfn @out@ /run/current-system
exit $status
