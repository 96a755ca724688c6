# The agent's systemd units, on NixOS and system-manager alike.
{
  lib,
  utils,
  agent,
  command,
  path,
  environment ? { },
}:
{
  # It is not confined: it activates whole systems, and runs the fleet's probes and actions.
  nixfleet-agent = {
    description = "nixfleet agent";
    wantedBy = [ "multi-user.target" ];
    # Waiting for network-online.target can take longer than the boot watchdog waits for the agent.
    # The agent tries its bus until the network is there.
    after = [
      "network.target"
      "sshd-keygen.service"
    ];
    inherit path;
    environment = environment // { HOME = "/root"; } // agent.environment;
    # One restart late in a switch, so that the old agent reports for most of it.
    stopIfChanged = false;
    unitConfig = {
      RequiresMountsFor = agent.stateDir;
      StartLimitIntervalSec = 0;
    };
    serviceConfig = {
      Type = "notify";
      ExecStart = utils.escapeSystemdExecArgs command;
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

  nixfleet-boot-watchdog = {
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
}
