# Stands in for nixpkgs, as the input of the project's flake.
{
  outputs = _: {
    lib = import ./lib.nix;
    legacyPackages.x86_64-linux = import ./pkgs.nix;
  };
}
