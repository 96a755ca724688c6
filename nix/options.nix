# What the agent's and the server's options share.
{ lib, pkgs }:
let
  inherit (lib) mkOption types;
in
rec {
  # A string, as Nix would copy a path into the store, where every user can read it.
  secretFile = types.strMatching "/.+";

  withDefault =
    type: default: example: description:
    mkOption {
      inherit
        type
        default
        example
        description
        ;
    };

  # An option whose flag is left out until it is set, so that the program's own default holds.
  optional = type: withDefault (types.nullOr type) null;

  # Options that are off or empty until they are set.
  switch =
    description:
    mkOption {
      type = types.bool;
      default = false;
      inherit description;
    };
  strings = withDefault (types.listOf types.str) [ ];
  secretFiles = withDefault (types.attrsOf secretFile) { };

  # `{ a = 1; b = null; c = true; d = [ "x" "y" ]; }` gives `--a=1 --c --d=x --d=y`.
  flags =
    values:
    let
      flag =
        name: value:
        if value == null || value == false then
          [ ]
        else if value == true then
          [ "--${name}" ]
        else if builtins.isList value then
          builtins.concatMap (flag name) value
        else if builtins.isInt value then
          [ "--${name}=${toString value}" ]
        else
          # Unlike `toString`, this makes a path a part of the system's closure.
          [ "--${name}=${value}" ];
    in
    builtins.concatLists (lib.mapAttrsToList flag values);

  shared = {
    package = mkOption {
      type = types.package;
      default = pkgs.callPackage ./package.nix { };
      defaultText = lib.literalMD "nixfleet, built with this system's `pkgs`";
      description = "The package with nixfleet's binaries.";
    };
    trustFile = mkOption {
      type = types.path;
      example = lib.literalExpression "./trust.json";
      description = "The public keys that may sign releases.";
    };
    fleet = optional types.str "production" "The fleet's name, if its file gives one.";
    logLevel = optional types.str "debug" "What to log, as for `NIXFLEET_LOG`.";
    extraArgs = mkOption {
      type = types.listOf types.str;
      default = [ ];
      description = "More arguments, each passed as it is.";
    };
  };

  logEnvironment = cfg: lib.optionalAttrs (cfg.logLevel != null) { NIXFLEET_LOG = cfg.logLevel; };
}
