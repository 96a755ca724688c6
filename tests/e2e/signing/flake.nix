# A flake with no inputs. A host's closure is named for the host and the file `version`.
{
  outputs = { self }:
    let
      version = builtins.readFile ./version;
      system = host: derivation {
        name = "system-${host}-${version}";
        system = "@SYSTEM@";
        builder = "/bin/sh";
        args = [ "-c" (if version == "broken" then "echo no compiler >&2; exit 1" else "echo ${self.rev or "dirty"} > $out") ];
      };
      configuration = host: {
        config.system.build.toplevel = system host;
        config.ssh.passwords = version == "lax";
        config.sysctl."net.ipv4.forward" = 0;
        config.unset = throw "this option has no value";
      };
    in
    {
      nixosConfigurations = { a = configuration "a"; "b.example" = configuration "b"; };
      darwinConfigurations.mac = configuration "mac";
      systemConfigs.debian = system "debian";
      fleet = builtins.fromTOML (builtins.readFile ./fleet.toml);
    };
}
