#!/bin/sh
# Usage: unpack-program.sh FOLDER PROGRAM PACKAGE...
#
# Puts a program into the folder, unless PATH has it. It is unpacked from the first of these Debian
# packages that exists, as installing that would also start a server.
set -eu
folder=$1
program=$2
shift 2
! command -v "$program" >/dev/null || exit 0
if ! command -v apt-get >/dev/null; then
    echo "error: this needs $program; put it on PATH, then run make again" >&2
    exit 1
fi

mkdir -p "$folder"
scratch=$(mktemp -d "$folder/fetch.XXXXXX")
trap 'rm -rf "$scratch"' EXIT
echo "Fetching $program into $folder" >&2
as_root=
[ "$(id -u)" = 0 ] || as_root=sudo
$as_root apt-get update -qq
for package; do
    [ -z "$(apt-cache madison "$package")" ] || break
done
(cd "$scratch" && apt-get download -qq -o APT::Sandbox::User=root "$package" && dpkg-deb -x ./*.deb files)
mv "$scratch/files/usr/bin/$program" "$folder/$program"
