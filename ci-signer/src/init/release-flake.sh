export PATH="$PATH:$HOME/.nixfleet/bin"
@CD@
keys=$(mktemp -d)
trap 'rm -r "$keys"' EXIT
export CACHE_KEY_FILE="$keys/cache"
printf %s "${NIX_CACHE_KEY:?}" > "$CACHE_KEY_FILE"
# --require-head drops a late job for an older commit.
nixfleet release fleet.toml --flake . --trust trust.json \
  --require-head @BRANCH@ --push-branch releases --push-cmd '
    nix="nix --extra-experimental-features nix-command"
    $nix store sign --recursive --key-file "$CACHE_KEY_FILE" "$NIXFLEET_PATH" &&
    $nix copy --to "${NIX_CACHE_URL:?}" "$NIXFLEET_PATH"'
