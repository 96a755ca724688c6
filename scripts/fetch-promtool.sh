#!/bin/sh
# Puts Prometheus's promtool into the given folder, unless PATH has one.
#
# It is unpacked from Debian's package, as installing that would also start a Prometheus server.
set -eu
folder=$1
! command -v promtool >/dev/null || exit 0
if ! command -v apt-get >/dev/null; then
    echo "error: this needs Prometheus's promtool; put it on PATH, then run make again" >&2
    exit 1
fi

mkdir -p "$folder"
scratch=$(mktemp -d "$folder/fetch.XXXXXX")
trap 'rm -rf "$scratch"' EXIT
echo "Fetching promtool into $folder" >&2
as_root=
[ "$(id -u)" = 0 ] || as_root=sudo
$as_root apt-get update -qq
# Later releases of Debian give it a package of its own.
package=prometheus
[ -z "$(apt-cache madison promtool)" ] || package=promtool
(cd "$scratch" && apt-get download -qq -o APT::Sandbox::User=root "$package" && dpkg-deb -x ./*.deb files)
mv "$scratch/files/usr/bin/promtool" "$folder/promtool"
