#!/bin/sh
# Puts a Python with the official MCP client into FOLDER/mcp, for the test of `nixfleet mcp`.
set -eu
home=$1/mcp
version=2.4.0
[ ! -e "$home/version-$version" ] || exit 0

python3 -c 'import ensurepip' 2>/dev/null || sh "$(dirname "$0")/install-package.sh" python3-venv
echo "Installing the MCP client into $home" >&2
python3 -m venv --clear "$home"
"$home/bin/python" -m pip install --quiet --disable-pip-version-check "mcp==$version"
touch "$home/version-$version"
