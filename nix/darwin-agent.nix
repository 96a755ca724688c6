# `services.nixfleet.agent` on nix-darwin.
{
  config,
  lib,
  pkgs,
  ...
}:
let
  agent = import ./agent.nix { inherit config lib pkgs; };
  cfg = config.services.nixfleet.agent;
  log = "/var/log/nixfleet-agent.log";
in
{
  options.services.nixfleet.agent = agent.options;

  config = lib.mkIf cfg.enable {
    environment.systemPackages = [ cfg.package ];

    launchd.daemons.nixfleet-agent = {
      script = "exec ${lib.escapeShellArgs (agent.command { backend = "darwin"; })}";
      environment = agent.environment // {
        HOME = "/var/root";
        # The second folder has Nix where nix-darwin does not manage it.
        PATH = "/run/current-system/sw/bin:/nix/var/nix/profiles/default/bin:/usr/bin:/bin:/usr/sbin:/sbin";
        # The daemon has the certificates and credentials for the caches.
        NIX_REMOTE = "daemon";
      };
      serviceConfig = {
        RunAtLoad = true;
        KeepAlive = true;
        # A switch unloads the agent that started it.
        AbandonProcessGroup = true;
        StandardErrorPath = log;
      };
    };

    # It names no store path, so no release changes it, and no switch of its own unloads it.
    launchd.daemons.nixfleet-boot-watchdog = {
      command = "${agent.watchdog} watchdog --state-dir=${agent.stateDir}";
      serviceConfig = {
        RunAtLoad = true;
        AbandonProcessGroup = true;
        StandardErrorPath = log;
      };
    };
  };
}
