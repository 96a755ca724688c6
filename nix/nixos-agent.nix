# `services.nixfleet.agent` on NixOS.
{
  config,
  lib,
  pkgs,
  utils,
  ...
}:
let
  agent = import ./agent.nix { inherit config lib pkgs; };
  boot = import ./nixos-boot.nix { inherit config lib pkgs; };
  cfg = config.services.nixfleet.agent;
in
{
  options.services.nixfleet.agent = agent.options // boot.options;

  config = lib.mkIf cfg.enable {
    inherit (boot) warnings;
    environment.systemPackages = [ cfg.package ];

    systemd.services = import ./systemd-agent.nix {
      inherit lib utils agent;
      command = agent.command (boot.flags // { backend = "nixos"; });
      # The system's own programs are for probes and actions.
      path = [
        config.nix.package
        config.systemd.package
      ]
      ++ boot.tools
      ++ [
        "/run/wrappers"
        "/run/current-system/sw"
      ];
      environment = config.nix.envVars // config.networking.proxy.envVars;
    };
  };
}
