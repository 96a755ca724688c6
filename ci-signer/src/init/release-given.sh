export PATH="$PATH:$HOME/.nixfleet/bin"
@CD@
# --require-head drops a late job for an older commit.
nixfleet release fleet.toml --trust trust.json --require-head @BRANCH@ --push-branch releases
