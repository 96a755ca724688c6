# A system with the layout of NixOS, on top of the guest's Debian. The units of nixfleet are those
# that the project's NixOS modules define.
{ version, agentBuild ? 1, kernelBuild ? 1, agent ? true, server ? false, faults ? [ ] }:
with builtins;
let
  inherit (import <repository/tests/e2e/packaging/nixpkgs/modules.nix>) evaluate unit;

  build = name: script: derivation {
    inherit name;
    system = "x86_64-linux";
    builder = "/bin/sh";
    PATH = "/usr/bin:/bin";
    args = [ "-ec" script ];
  };
  kernel = build "linux-${toString kernelBuild}" "cp ${./bzImage} $out";
  binaries = name: folder: build name "mkdir $out && cp -r ${folder} $out/bin";

  agentUnits = (evaluate <repository/nix/nixos-agent.nix> {
    services.nixfleet.agent = {
      enable = true;
      package = binaries "nixfleet-agent-${toString agentBuild}" ./agent-bin;
      servers = [ "nats://10.0.2.100:4222" ];
      trustFile = ./trust.json;
      heartbeat = "5s";
    };
  }).config.systemd.services;

  serverUnits = (evaluate <repository/nix/nixos-server.nix> {
    services.nixfleet.server = rec {
      enable = true;
      package = binaries "nixfleet" ./server-bin;
      natsPackage = package // { version = "2.12"; };
      trustFile = ./trust.json;
      source = "${./first-release}";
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

  faultUnits = {
    # Connections that are open live on.
    firewall = service "firewall" {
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
    stuck-boot = service "stuck-boot" { Type = "oneshot"; ExecStart = "sleep infinity"; } // early;
  };

  units = (if agent then agentUnits else { }) // (if server then serverUnits else { })
    // listToAttrs (map (name: { inherit name; value = faultUnits.${name}; }) faults)
    // {
      app = service "app" { ExecStart = "sleep infinity"; }
        // { environment.VERSION = version; };
      control = service "control" { ExecStart = "sh ${./control.sh}"; } // early;
    };

  install = name: ''
    cat >${name}.service <<'END'
    ${unit units.${name}}
    END
    mkdir -p ${head units.${name}.wantedBy}.wants
    ln -s ../${name}.service ${head units.${name}.wantedBy}.wants
  '';
in
build "system-${version}" ''
  mkdir -p $out/bin $out/units
  cd $out
  printf %s ${version} >version
  ln -s ${kernel} kernel
  sed "s|@out@|$out|" ${./init.sh} >init
  sed "s|@out@|$out|" ${./switch.sh} >bin/switch-to-configuration
  sed "s|@out@|$out|" ${./install-grub.sh} >bin/install-grub
  chmod +x init bin/*
  cd units
  ${concatStringsSep "" (map install (attrNames units))}
''
