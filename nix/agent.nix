# The agent's options and command line, on every kind of system.
{
  config,
  lib,
  pkgs,
}:
let
  inherit (lib) mkOption types;
  inherit (import ./options.nix { inherit lib pkgs; })
    flags
    logEnvironment
    optional
    secretFile
    shared
    withDefault
    ;
  cfg = config.services.nixfleet.agent;

  # nix-darwin has no host name by default, and system-manager has no option for one.
  hostNames = builtins.filter (name: name != null && name != "") [
    (config.networking.hostName or null)
    (config.networking.localHostName or null)
  ];
in
rec {
  # It is no option: the agent of a release must find what the agent before it left.
  stateDir = "/var/lib/nixfleet-agent";

  # A link to the binary that began the last change, which is known to work.
  watchdog = "${stateDir}/watchdog";

  options = shared // {
    enable = lib.mkEnableOption "the nixfleet agent";
    host = mkOption {
      type = types.nonEmptyStr;
      default =
        if hostNames == [ ] then
          throw "This system has no networking.hostName. Set services.nixfleet.agent.host to its name in the fleet file."
        else
          builtins.head hostNames;
      defaultText = lib.literalExpression "config.networking.hostName";
      description = "This host's name in the fleet file.";
    };
    servers = mkOption {
      type = types.nonEmptyListOf types.str;
      example = [ "tls://bus.example.com:4222" ];
      description = "The servers of the bus.";
    };
    identityFile = mkOption {
      type = secretFile;
      default = "/etc/ssh/ssh_host_ed25519_key";
      description = "The host's private SSH ed25519 key.";
    };
    caFile = optional types.path "/etc/nixfleet/ca.pem" ''
      The authorities of the bus's certificate, in place of the system's. With it, TLS is required.
    '';
    enrollTokenFile = optional secretFile "/run/secrets/nixfleet-token" ''
      A token from `nixfleet host token`, for a host whose key is not in the fleet file.
    '';
    heartbeat = optional types.str "10s" "How often to send a sign of life.";
    labels = withDefault (types.attrsOf types.str) { } { pool = "build"; } ''
      What the targets of runs and jobs can match.
    '';
    maxJobs = optional types.ints.unsigned 4 "How many jobs to run at once.";
  };

  environment = logEnvironment cfg;

  # `systemFlags` are those that depend on the kind of system.
  command =
    systemFlags:
    [ "${cfg.package}/bin/nixfleet-agent" ]
    ++ flags systemFlags
    ++ flags {
      inherit (cfg) host fleet heartbeat;
      server = builtins.concatStringsSep "," cfg.servers;
      identity = cfg.identityFile;
      ca = cfg.caFile;
      enroll-token = cfg.enrollTokenFile;
      trust = cfg.trustFile;
      state-dir = stateDir;
      label = lib.mapAttrsToList (key: value: "${key}=${value}") cfg.labels;
      max-jobs = cfg.maxJobs;
    }
    ++ cfg.extraArgs;
}
