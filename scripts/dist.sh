#!/bin/sh
# Packs the binaries in one folder into a .deb in another, and prints its path.
set -eu
binaries=$(realpath "$1")
mkdir -p "$2"
out=$(realpath "$2")
cd "$(dirname "$0")/.."
command -v dpkg-shlibdeps >/dev/null || sh scripts/install-package.sh dpkg-dev

umask 022
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
root=$scratch/debian/nixfleet
share=$root/usr/share

mkdir -p "$share/bash-completion/completions" "$share/zsh/vendor-completions" \
    "$share/fish/vendor_completions.d"
for name in nixfleet nixfleet-agent; do
    program=$root/usr/bin/$name
    install -D --strip "$binaries/$name" "$program"
    "$program" man-pages "$share/man/man1"
    "$program" completions bash >"$share/bash-completion/completions/$name"
    "$program" completions zsh >"$share/zsh/vendor-completions/_$name"
    "$program" completions fish >"$share/fish/vendor_completions.d/$name.fish"
done
gzip -9n "$share"/man/man1/*

install -D -m 644 -t "$root/lib/systemd/system" packaging/systemd/*.service
install -D -m 644 packaging/systemd/sysusers.conf "$root/usr/lib/sysusers.d/nixfleet.conf"
# They may come to hold a token.
install -D -m 600 -t "$root/etc/nixfleet" packaging/etc/*.env
install -D -m 644 -t "$share/doc/nixfleet/docs" docs/*.*
install -m 644 README.md "$share/doc/nixfleet"
install -m 644 LICENSE "$share/doc/nixfleet/copyright"

install -D -m 755 -t "$root/DEBIAN" packaging/debian/postinst packaging/debian/prerm packaging/debian/postrm
(cd "$root" && find etc -type f -printf '/%p\n' | sort >DEBIAN/conffiles)
(cd "$root" && find lib usr -type f -exec md5sum {} + | sort -k2 >DEBIAN/md5sums)

# dpkg-shlibdeps runs only in what looks like a source package.
touch "$scratch/debian/control"
libraries=$(cd "$scratch" && dpkg-shlibdeps -O "$root"/usr/bin/*)
# To dpkg, a pre-release is older than its release only if a tilde sets it off.
version=$("$root/usr/bin/nixfleet" --version | cut -d' ' -f2 | tr - '~')
architecture=$(dpkg --print-architecture)
sed -e "s/@VERSION@/$version/" -e "s/@ARCHITECTURE@/$architecture/" \
    -e "s/@LIBRARIES@/${libraries#*=}/" -e "s/@SIZE@/$(du -sk "$root" | cut -f1)/" \
    packaging/debian/control >"$root/DEBIAN/control"

package=$out/nixfleet_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$package" >&2
echo "$package"
