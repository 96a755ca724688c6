{
  description = "Signed, staged, self-healing rollouts for fleets of NixOS and other machines";

  # Only `packages` uses it. The modules and the overlay build with the caller's own nixpkgs.
  inputs.nixpkgs.url = "github:NixOS/nixpkgs/nixos-26.05";

  outputs =
    { self, nixpkgs }:
    {
      packages = nixpkgs.lib.genAttrs [ "x86_64-linux" "aarch64-linux" "aarch64-darwin" ] (system: rec {
        nixfleet = nixpkgs.legacyPackages.${system}.callPackage ./nix/package.nix { };
        default = nixfleet;
      });

      overlays.default = final: prev: { nixfleet = final.callPackage ./nix/package.nix { }; };

      nixosModules = {
        agent = ./nix/nixos-agent.nix;
        server = ./nix/nixos-server.nix;
        default.imports = [
          self.nixosModules.agent
          self.nixosModules.server
        ];
      };

      darwinModules = {
        agent = ./nix/darwin-agent.nix;
        default = self.darwinModules.agent;
      };

      systemManagerModules = {
        agent = ./nix/system-manager-agent.nix;
        default = self.systemManagerModules.agent;
      };
    };
}
