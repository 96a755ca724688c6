#!/bin/sh
# Stands in for CI: builds a version of the web service, and signs a release of it.
#
#   ship VERSION [broken]
set -eu
cd "$(dirname "$0")"
. ./env
version=${1:?usage: ship VERSION [broken]}
case $version in *[!a-zA-Z0-9.]* | .*) echo "a version is letters, digits and dots" >&2 && exit 2 ;; esac
[ ! -e "builds/shop-$version" ] || { echo "$version was built before; pick a new name" >&2 && exit 1; }

mkdir "builds/shop-$version"
echo "shop $version" >"builds/shop-$version/index.txt"
[ "${2-}" = broken ] || echo "currency = EUR" >"builds/shop-$version/settings"

sed "s/^closureHash = .*/closureHash = \"shop-$version\"/" fleet.toml >fleet.new
mv fleet.new fleet.toml
nixfleet release fleet.toml --out release --key keys/release --ref "$version"
