#!/bin/sh
# Deploys the demo's web service: all that the agent's `command` backend needs of a host.
set -eu
cd "$(dirname "$0")"

case $1 in
current) basename "$(readlink current)" ;;
prepare) [ -d "releases/$2" ] || { cp -R "../../builds/$2" incoming && mv incoming "releases/$2"; } ;;
activate)
    # A rename, so that no request finds the link missing.
    mkdir -p next
    ln -sfn "releases/$2" next/current
    mv -f next/current .
    ;;
commit) echo "$2" >default ;;
*) exit 2 ;;
esac
