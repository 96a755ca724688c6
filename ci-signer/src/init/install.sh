# Building takes minutes, so it is best to have nixfleet on the runner already.
command -v nixfleet || env -u NIXFLEET_RELEASE_KEY \
  nix --extra-experimental-features 'nix-command flakes' shell nixpkgs#cargo nixpkgs#gcc -c \
  cargo install nixfleet --locked --root "$HOME/.nixfleet" \
  --git "${NIXFLEET_GIT:?}" --rev "${NIXFLEET_REV:?}"
