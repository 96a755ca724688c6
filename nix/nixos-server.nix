# `services.nixfleet.server` on NixOS: `nixfleet up`, or `nixfleet reconciler` on a bus of your own.
{
  config,
  lib,
  pkgs,
  utils,
  ...
}:
let
  inherit (lib) mkOption types;
  inherit (import ./options.nix { inherit lib pkgs; })
    flags
    logEnvironment
    optional
    secretFile
    secretFiles
    shared
    strings
    switch
    withDefault
    ;
  cfg = config.services.nixfleet.server;
  runsBus = cfg.externalBus.servers == [ ];
  stateDir = "/var/lib/nixfleet";

  address = types.strMatching ".+:[0-9]+";
  port = text: lib.toInt (builtins.head (builtins.match ".+:([0-9]+)" text));

  webhooks = builtins.concatLists (
    lib.mapAttrsToList (
      form:
      lib.mapAttrsToList (
        name: file: {
          inherit form;
          name = "notify-${form}-${name}";
          value = file;
        }
      )
    ) cfg.notify
  );

  # systemd reads each secret as root, and hands the service a copy.
  credentials = lib.filterAttrs (_: file: file != null) (
    cfg.credentials
    // builtins.listToAttrs webhooks
    // {
      identity = cfg.externalBus.identityFile;
      tls-cert = cfg.tls.certFile;
      tls-key = cfg.tls.keyFile;
      webhook-secret = cfg.webhookSecretFile;
      forge-token = cfg.forge.tokenFile;
      http-token = cfg.httpTokenFile;
    }
  );
  credential = name: if credentials ? ${name} then "/run/credentials/nixfleet.service/${name}" else null;

  bus =
    if runsBus then
      [ "up" ]
      ++ flags {
        inherit (cfg) listen;
        inherit (cfg.tls) plaintext;
        tls-name = cfg.tls.names;
        tls-cert = credential "tls-cert";
        tls-key = credential "tls-key";
        nats-server = "${cfg.natsPackage}/bin/nats-server";
      }
    else
      [ "reconciler" ]
      ++ flags {
        inherit (cfg.externalBus) replicas;
        server = builtins.concatStringsSep "," cfg.externalBus.servers;
        identity = credential "identity";
        ca = cfg.externalBus.caFile;
        accounts-file = cfg.externalBus.accountsFile;
        reload-cmd = cfg.externalBus.reloadCommand;
      };

  command =
    [ "${cfg.package}/bin/nixfleet" ]
    ++ bus
    ++ flags {
      inherit (cfg)
        fleet
        source
        bootstrap
        http
        poll
        ;
      dir = stateDir;
      trust = cfg.trustFile;
      offline-after = cfg.offlineAfter;
      log-format = cfg.logFormat;
      http-token-file = credential "http-token";
      http-behind-proxy = cfg.httpBehindProxy;
      dashboard-url = cfg.dashboardUrl;
      notify = map (hook: "${hook.form}=${credential hook.name}") webhooks;
      webhook-secret-file = credential "webhook-secret";
      forge = cfg.forge.kind;
      forge-repo = cfg.forge.repository;
      forge-api = cfg.forge.api;
      forge-token-file = credential "forge-token";
    }
    ++ cfg.extraArgs;

  check = assertion: message: {
    inherit assertion;
    message = "services.nixfleet.server: ${message}";
  };
in
{
  options.services.nixfleet.server = shared // {
    enable = lib.mkEnableOption "nixfleet's reconciler and bus";
    source = optional types.str "https://example.com/ops/fleet.git#releases" ''
      Where releases come from: a folder, or a git repository as `URL#BRANCH`.
    '';
    bootstrap = optional types.path "/srv/first-release" ''
      The first release, where later ones come by `nixfleet publish`.
    '';
    listen = withDefault address "127.0.0.1:4222" "0.0.0.0:4222" "Where the bus listens.";
    http = optional address "127.0.0.1:8080" "Where to serve the dashboard, the API and metrics.";
    httpTokenFile = optional secretFile "/run/secrets/nixfleet-http" "The token that they ask for.";
    httpBehindProxy = switch "Whether to answer anyone, as a proxy in front decides who may look.";
    dashboardUrl = optional types.str "https://fleet.example.com" "For the links in notifications and commit statuses.";
    notify = lib.genAttrs [ "json" "slack" "ntfy" ] (
      form:
      secretFiles { ops = "/run/secrets/${form}-url"; } ''
        Files that each hold the address of a webhook that takes the form `${form}`.
      ''
    );
    openFirewall = switch "Whether to open the bus's port. The HTTP port is not opened.";
    tls = {
      names = strings [ "bus.example.com" ] ''
        The names that hosts dial, for the certificate that nixfleet makes.
      '';
      certFile = optional secretFile "/run/secrets/bus.pem" "A certificate chain of your own.";
      keyFile = optional secretFile "/run/secrets/bus.key" "Its private key.";
      plaintext = withDefault types.bool false true "Whether to use no TLS, even beyond loopback.";
    };
    natsPackage = mkOption {
      type = types.package;
      default = pkgs.nats-server;
      defaultText = lib.literalExpression "pkgs.nats-server";
      description = "The NATS server, 2.12 or newer.";
    };
    externalBus = {
      servers = strings [ "tls://bus-1.example.com:4222" ] ''
        The servers of a bus that you run. With any, this host runs only a reconciler.
      '';
      identityFile = optional secretFile "/run/secrets/reconciler.key" "The reconciler's private key.";
      caFile = optional types.path "/etc/nixfleet/ca.pem" "The authorities of the bus's certificate.";
      accountsFile = optional (types.strMatching "/.+") "/var/lib/nats-accounts/nixfleet.conf" ''
        The file from `nixfleet bus config` to keep current. The user `nixfleet` must own its folder.
      '';
      reloadCommand = optional types.str "touch /var/lib/nats-accounts/changed" ''
        A line of shell that has the bus read that file again. It runs as `nixfleet`.
      '';
      replicas = optional (types.ints.between 1 5) 3 "How many servers keep each new stream.";
    };
    poll = optional types.str "1m" "The time between two reads of the source.";
    offlineAfter = optional types.str "3m" "A host is offline after this long without a heartbeat.";
    logFormat = optional (types.enum [
      "text"
      "json"
    ]) "json" "How to write the log.";
    webhookSecretFile = optional secretFile "/run/secrets/webhook" "The secret of push webhooks.";
    forge = {
      kind = optional (types.enum [
        "github"
        "gitlab"
        "gitea"
        "forgejo"
      ]) "forgejo" "The git host on which rollouts are shown as commit statuses.";
      repository = optional types.str "https://example.com/ops/fleet" "The repository's web address.";
      tokenFile = optional secretFile "/run/secrets/forge" "A token that may write commit statuses.";
      api = optional types.str "https://example.com/api/v1" "The root of the API, if it is unusual.";
    };
    credentials = secretFiles { deploy-key = "/run/secrets/deploy-key"; } ''
      More secrets, which the service finds in `/run/credentials/nixfleet.service`.
    '';
    environmentFile = optional secretFile "/run/secrets/nixfleet.env" ''
      Secret variables, such as a `NIXFLEET_SOURCE` with a token in it.
    '';
  };

  config = lib.mkIf cfg.enable {
    assertions = [
      (check (runsBus == (cfg.externalBus.identityFile == null))
        "set both externalBus.servers and externalBus.identityFile, or neither"
      )
      (check (!runsBus || lib.versionAtLeast cfg.natsPackage.version "2.12")
        "natsPackage must be nats-server 2.12 or newer"
      )
      (check ((cfg.tls.certFile == null) == (cfg.tls.keyFile == null))
        "set both tls.certFile and tls.keyFile, or neither"
      )
      (check (cfg.webhookSecretFile == null || cfg.http != null) "webhookSecretFile needs http")
      (check (cfg.http != null || (cfg.httpTokenFile == null && !cfg.httpBehindProxy))
        "httpTokenFile and httpBehindProxy need http"
      )
      (check (
        cfg.http == null
        || builtins.match "(127[.].*|localhost|[[]::1]):[0-9]+" cfg.http != null
        || cfg.httpTokenFile != null
        || cfg.httpBehindProxy
      ) "an http address beyond loopback needs httpTokenFile or httpBehindProxy")
      (check (cfg.httpTokenFile == null || !cfg.httpBehindProxy)
        "set httpTokenFile or httpBehindProxy, not both"
      )
      (check (builtins.all (value: (value == null) == (cfg.forge.kind == null)) [
        cfg.forge.repository
        cfg.forge.tokenFile
      ]) "set all of forge.kind, forge.repository and forge.tokenFile, or none")
    ];

    environment.systemPackages = [ cfg.package ];
    networking.firewall.allowedTCPPorts = lib.mkIf (cfg.openFirewall && runsBus) [ (port cfg.listen) ];

    # Git and SSH need a user with a name and a home.
    users.groups.nixfleet = { };
    users.users.nixfleet = {
      isSystemUser = true;
      group = "nixfleet";
      home = stateDir;
    };

    systemd.services.nixfleet = {
      description = "nixfleet server";
      wantedBy = [ "multi-user.target" ];
      wants = [ "network-online.target" ];
      after = [ "network-online.target" ];
      path = [
        pkgs.gitMinimal
        config.programs.ssh.package
      ];
      environment = config.networking.proxy.envVars // logEnvironment cfg;
      # When this host is in a rollout, the bus is down only for one restart.
      stopIfChanged = false;
      unitConfig.StartLimitIntervalSec = 0;
      serviceConfig = {
        Type = "exec";
        ExecStart = utils.escapeSystemdExecArgs command;
        User = "nixfleet";
        Group = "nixfleet";
        StateDirectory = baseNameOf stateDir;
        StateDirectoryMode = "0700";
        LoadCredential = lib.mapAttrsToList (name: file: "${name}:${file}") credentials;
        EnvironmentFile = lib.mkIf (cfg.environmentFile != null) cfg.environmentFile;
        ReadWritePaths = lib.mkIf (cfg.externalBus.accountsFile != null) (
          dirOf cfg.externalBus.accountsFile
        );
        Restart = "always";
        RestartSec = 2;
        # nixfleet stops its bus itself, after the reconciler.
        KillMode = "mixed";
        # Each host holds a connection.
        LimitNOFILE = 65536;

        CapabilityBoundingSet = "";
        LockPersonality = true;
        NoNewPrivileges = true;
        PrivateDevices = true;
        PrivateTmp = true;
        ProtectControlGroups = true;
        ProtectHome = true;
        ProtectKernelModules = true;
        ProtectKernelTunables = true;
        ProtectSystem = "strict";
        RestrictAddressFamilies = "AF_INET AF_INET6 AF_NETLINK AF_UNIX";
        RestrictNamespaces = true;
        SystemCallArchitectures = "native";
        SystemCallFilter = "@system-service";
        UMask = "0077";
      };
    };
  };
}
