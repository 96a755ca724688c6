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
  cfg = config.services.nixfleet.agent;
in
{
  options.services.nixfleet.agent = agent.options;

  config = lib.mkIf cfg.enable {
    environment.systemPackages = [ cfg.package ];

    # It is not confined: it activates whole systems, and runs the fleet's probes and actions.
    systemd.services.nixfleet-agent = {
      description = "nixfleet agent";
      wantedBy = [ "multi-user.target" ];
      wants = [ "network-online.target" ];
      after = [
        "network-online.target"
        "sshd-keygen.service"
      ];
      # The system's own programs are for probes and actions, and include the bootloader's.
      path = [
        config.nix.package
        config.systemd.package
        "/run/wrappers"
        "/run/current-system/sw"
      ];
      environment =
        config.nix.envVars // config.networking.proxy.envVars // { HOME = "/root"; } // agent.environment;
      # One restart late in a switch, so that the old agent reports for most of it.
      stopIfChanged = false;
      unitConfig = {
        RequiresMountsFor = agent.stateDir;
        StartLimitIntervalSec = 0;
      };
      serviceConfig = {
        Type = "notify";
        ExecStart = utils.escapeSystemdExecArgs (agent.command "nixos");
        StateDirectory = baseNameOf agent.stateDir;
        StateDirectoryMode = "0700";
        Restart = "always";
        RestartSec = 2;
        WatchdogSec = lib.mkDefault 60;
        # On SIGTERM the agent decides what becomes of its children.
        KillMode = "mixed";
        # By default, one action that runs out of memory stops the agent and all else that it runs.
        OOMPolicy = "continue";
      };
    };

    systemd.services.nixfleet-boot-watchdog = {
      description = "Undo a nixfleet release that boots with no working agent";
      # It starts early, so that a boot that hangs or falls into emergency mode is undone too.
      wantedBy = [ "sysinit.target" ];
      after = [ "local-fs.target" ];
      before = [ "shutdown.target" ];
      conflicts = [ "shutdown.target" ];
      # It may be the one that runs the switch.
      restartIfChanged = false;
      unitConfig = {
        X-StopOnRemoval = false;
        DefaultDependencies = false;
        IgnoreOnIsolate = true;
        RequiresMountsFor = agent.stateDir;
        ConditionFileIsExecutable = agent.watchdog;
      };
      serviceConfig = {
        Type = "exec";
        ExecStart = "${agent.watchdog} watchdog --state-dir=${agent.stateDir}";
        RemainAfterExit = true;
        Restart = "on-failure";
        RestartSec = 1;
      };
    };
  };
}
