# `services.nixfleet.agent` on system-manager.
{
  config,
  lib,
  pkgs,
  utils,
  ...
}:
let
  agent = import ./agent.nix { inherit config lib pkgs; };
  cfg = config.services.nixfleet.agent;
in
{
  options.services.nixfleet.agent = agent.options;

  config = lib.mkIf cfg.enable {
    environment.systemPackages = [ cfg.package ];

    systemd.services = import ./systemd-agent.nix {
      inherit lib utils agent;
      command = agent.command { backend = "system-manager"; };
      # Nix and systemd belong to the host's distribution, so the agent uses its programs.
      path = [
        "/nix/var/nix/profiles/default"
        "/run/system-manager/sw"
        "/usr/local"
        "/usr"
      ];
    };
  };
}
