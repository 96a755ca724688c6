# Sixty workers in three racks, of which each changes two hosts at a time.
let
  racks = [ "a" "b" "c" ];
  worker = rack: number: {
    name = "worker-${rack}${toString number}";
    value = { channel = "stable"; tags = [ "rack-${rack}" ]; };
  };
in
{
  hosts = builtins.listToAttrs (builtins.concatMap (rack: builtins.genList (worker rack) 20) racks);

  channels.stable = { rolloutPolicy = "gradual"; freshnessWindow = 24 * 60; };

  rolloutPolicies.gradual = {
    whenRebootNeeded = "switch";
    reboot = "auto";
    maxDownloads = 10;
    waves = [
      { selector.all = true; percent = 5; soakMinutes = 30; minHealthy = 2; }
      { selector.all = true; percent = 33; soakMinutes = 10; }
      { selector.all = true; }
    ];
  };

  healthChecks.ssh = { kind = "tcp"; port = 22; };

  disruptionBudgets = map (rack: { selector.tags = [ "rack-${rack}" ]; maxInFlight = 2; }) racks;
}
