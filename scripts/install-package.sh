#!/bin/sh
# Installs one Debian package that the demo or the tests need.
set -eu
package=$1

if ! command -v apt-get >/dev/null; then
    echo "error: this needs what Debian calls $package; install it, then run make again" >&2
    exit 1
fi
as_root=
[ "$(id -u)" = 0 ] || as_root=sudo
echo "Installing $package" >&2
$as_root apt-get update -qq
$as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "$package" >&2
