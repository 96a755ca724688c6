# Three systems that need no nixpkgs. Each runs what the file `version` says, and tells the test
# host's activator, which keeps the record.
{
  outputs = { self }:
    let
      version = builtins.replaceStrings [ "\n" ] [ "" ] (builtins.readFile ./version);
      build = name: script: derivation {
        inherit name;
        system = "x86_64-linux";
        builder = "/bin/sh";
        PATH = "/usr/bin:/bin";
        args = [ "-ec" script ];
      };
      etc = build "etc" "mkdir $out; echo ${version} >$out/version";
      system = host: {
        config.system.build.toplevel = build "nixos-system-${host}-${version}" ''
          mkdir -p $out/bin
          cat >$out/bin/switch-to-configuration <<END
          #!/bin/sh -eu
          cd "\$NIXFLEET_ROOT"
          # From the host's own store, so this fails unless the whole closure came.
          version=\$(cat nix/store/$(basename ${etc})/version)
          case \$1 in
          test) ln -sfn $out run/current-system && ./activator activate "\$version" ;;
          boot) ./activator commit "\$version" ;;
          esac
          END
          chmod +x $out/bin/switch-to-configuration
        '';
      };
    in
    {
      nixosConfigurations = builtins.mapAttrs (host: _: system host) { a = 0; b = 0; c = 0; };
    };
}
