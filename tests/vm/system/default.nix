# A system with the layout of NixOS, on top of the guest's Debian. The units of nixfleet are those
# that the project's NixOS modules define.
{ version, loader, agentBuild ? 1, agent ? true, server ? false, watchdogSeconds ? null
, kernelBuild ? 1, kernelParams ? "", initInterface ? 2, configurationLimit ? 100, keepGenerations ? null
, snippet ? "", userActivation ? "", always ? [ ], faults ? [ ]
}:
with builtins;
let
  inherit (import <repository/tests/e2e/packaging/nixpkgs/modules.nix>) evaluate evaluateOn nixosWith unit;

  build = name: script: derivation {
    inherit name;
    system = "x86_64-linux";
    builder = "/bin/sh";
    PATH = "/usr/bin:/bin";
    args = [ "-ec" script ];
  };
  kernel = build "linux-${toString kernelBuild}" "cp ${../bzImage} $out";
  # With fixed addresses, QEMU translates each program only once.
  # A TSC that is calibrated on a busy machine runs fast, and the guest has no time service.
  commandLine = toString [
    "root=/dev/nvme0n1${if loader == "systemd-boot" then "p2" else ""} rootwait rw console=ttyS0 quiet"
    "tsc=unstable norandmaps nokaslr mitigations=off init_on_alloc=0 cryptomgr.notests audit=0"
    "no_timer_check nosoftlockup nvme_core.io_timeout=600 systemd.default_timeout_start_sec=600"
    "systemd.journald.forward_to_console=1"
    kernelParams
  ];
  binaries = name: folder: build name "mkdir $out && cp -r ${folder} $out/bin";

  host = nixosWith {
    boot.loader = { grub.enable = loader == "grub"; systemd-boot.enable = loader == "systemd-boot"; };
  };
  moduleUnits = (evaluateOn host <repository/nix/nixos-agent.nix> {
    services.nixfleet.agent = {
      enable = true;
      package = binaries "nixfleet-agent-${toString agentBuild}" ../agent-bin;
      servers = [ "nats://10.0.2.100:4222" ];
      trustFile = ../trust.json;
      heartbeat = "5s";
      inherit keepGenerations;
    };
  }).config.systemd.services;
  agentUnits = with moduleUnits; moduleUnits // {
    nixfleet-agent = nixfleet-agent // {
      serviceConfig = nixfleet-agent.serviceConfig
        // (if watchdogSeconds == null then { } else { WatchdogSec = watchdogSeconds; });
    };
  };

  serverUnits = (evaluate <repository/nix/nixos-server.nix> {
    services.nixfleet.server = rec {
      enable = true;
      package = binaries "nixfleet" ../server-bin;
      natsPackage = package // { version = "2.12"; };
      trustFile = ../trust.json;
      source = "${../first-release}";
      http = "127.0.0.1:8080";
      webhookSecretFile = "/etc/machine-id";
    };
  }).config.systemd.services;

  service = name: serviceConfig: {
    description = name;
    wantedBy = [ "multi-user.target" ];
    inherit serviceConfig;
  };
  early = {
    wantedBy = [ "sysinit.target" ];
    unitConfig.DefaultDependencies = false;
    before = [ "shutdown.target" "sysinit.target" ];
    conflicts = [ "shutdown.target" ];
  };

  script = text: "sh ${toFile "script" text}";
  app = service "app" { ExecStart = "sleep infinity"; } // { environment.VERSION = version; };
  reloadable = reload: service "reloadable" { ExecStart = "sleep infinity"; ExecReload = script reload; }
    // { reloadIfChanged = true; };
  restarting = name: RestartSec: settings:
    service name ({ Type = "notify"; NotifyAccess = "all"; Restart = "always"; inherit RestartSec; } // settings)
    // { unitConfig.StartLimitIntervalSec = 0; };

  # Each is a set of units, which may replace others.
  faultUnits = {
    old.old = service "old" { Type = "oneshot"; ExecStart = "false"; };
    reloadable.reloadable = reloadable "true";
    bad-reload.reloadable = reloadable "echo bad syntax; exit 1";
    app-needs-old.app = app // { after = [ "old.service" ]; unitConfig.Requires = "old.service"; };
    racy.racy = restarting "racy" 3 {
      ExecStart = script "test -e /run/race-is-over && systemd-notify --ready && exec sleep infinity";
    };
    # It fails its first start, and is then active for most of the time.
    crash-loop.crash-loop = restarting "crash-loop" 1 {
      ExecStart = script ''
        mkdir /run/has-crashed || { systemd-notify --ready; sleep 1; }
        echo port is in use; exit 1
      '';
    };
    bad-check.bad-check = restarting "bad-check" 600 {
      ExecStartPre = script "echo bad syntax; exit 1";
      ExecStart = "sleep infinity";
    };
    # It ends well, and then waits for its next run.
    periodic.periodic = restarting "periodic" 600 { Type = "exec"; ExecStart = "true"; };
    # Connections that are open live on.
    firewall.firewall = service "firewall" {
      Type = "oneshot";
      RemainAfterExit = true;
      ExecStart = "nft -f ${toFile "rules" ''
        table inet wall {
          chain output {
            type filter hook output priority 0
            tcp dport 4222 tcp flags syn counter drop
          }
        }
      ''}";
      ExecStop = "sh -c 'nft list ruleset >/run/last-firewall; nft flush ruleset'";
    };
    stuck-boot.stuck-boot = service "stuck-boot" { Type = "oneshot"; ExecStart = "sleep infinity"; } // early;
  };

  units = (if agent then agentUnits else { }) // (if server then serverUnits else { })
    // { inherit app; control = service "control" { ExecStart = "sh ${./control.sh}"; } // early; }
    // foldl' (units: name: units // faultUnits.${name}) { } (always ++ faults);

  install = name: ''
    cat >${name}.service <<'END'
    ${unit units.${name}}
    END
    mkdir -p ${head units.${name}.wantedBy}.wants
    ln -s ../${name}.service ${head units.${name}.wantedBy}.wants
  '';
in
build "system-${version}" ''
  mkdir -p $out/bin $out/etc/systemd/system
  cd $out
  printf %s ${version} >version
  echo systemd ${toString initInterface} >init-interface-version
  echo ${commandLine} >kernel-params
  ln -s ${kernel} kernel
  cp ${toFile "snippet" snippet} snippet
  cp ${toFile "activate-user" userActivation} activate-user
  program() {
    sed "s|@out@|$out|g; s|@loader@|${loader}|; s|@limit@|${toString configurationLimit}|" $1 >$2
    chmod +x $2
  }
  program ${./init.sh} init
  program ${./activate.sh} activate
  program ${./switch.sh} bin/switch-to-configuration
  program ${./generations.sh} bin/generations
  program ${./. + "/install-${loader}.sh"} bin/install-bootloader
  cd etc/systemd/system
  ${concatStringsSep "" (map install (attrNames units))}
''
