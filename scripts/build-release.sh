#!/bin/sh
# Usage: build-release.sh COMMIT FOLDER
#
# Builds the programs of an earlier release from this repository's history, into FOLDER/debug.
set -eu
commit=$1
mkdir -p "$2"
folder=$(cd "$2" && pwd)

if ! git cat-file -e "$commit^{commit}" 2>/dev/null; then
    echo "error: this clone lacks the release $commit; run git fetch --unshallow" >&2
    exit 1
fi
source=$folder/source-$commit
if [ ! -d "$source" ]; then
    rm -rf "$source.new" && mkdir "$source.new"
    git archive "$commit" | tar -x -C "$source.new"
    mv "$source.new" "$source"
fi
# The dependencies that both versions have are built once.
CARGO_BUILD_BUILD_DIR=$(dirname "$folder") \
    cargo build --locked --workspace --bins --manifest-path "$source/Cargo.toml" --target-dir "$folder"
