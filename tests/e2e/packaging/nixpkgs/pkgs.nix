# Packages that have a path and nothing in it. `buildRustPackage` gives back its arguments.
let
  package = name: { outPath = "/packages/${name}"; };
  pkgs = {
    lib = import ./lib.nix;
    callPackage = file: overrides:
      let function = import file;
      in function (builtins.intersectAttrs (builtins.functionArgs function) pkgs // overrides);
    stdenv = { hostPlatform = { }; buildPlatform.canExecute = _: true; };
    rustPlatform.buildRustPackage = recipe: package recipe.pname // { inherit recipe; };
    installShellFiles = package "install-shell-files";
    grub2 = package "grub";
    grub2_efi = package "grub-efi";
    gitMinimal = package "git";
    nats-server = package "nats-server" // { version = "2.14.4"; };
  };
in
pkgs
