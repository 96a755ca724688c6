# Evaluates one module, as NixOS and nix-darwin would, and writes its systemd units.
with builtins;
let
  pkgs = import ./pkgs.nix;
  inherit (pkgs) lib;

  utils.escapeSystemdExecArgs = words:
    toString (map (word: replaceStrings [ "%" "$" ] [ "%%" "$$" ] (toJSON word)) words);

  # What the modules read of the rest of a system.
  nixos = {
    boot.loader = {
      systemd-boot.enable = false;
      grub = {
        enable = true; efiSupport = false; enableCryptodisk = false; users = { };
        mirroredBoots = [ { path = "/boot"; } ];
      };
    };
    fileSystems."/" = { device = "/dev/sda1"; fsType = "ext4"; };
    networking = { hostName = "web-01"; proxy.envVars = { }; };
    nix = { package = "/usr"; envVars = { }; };
    systemd.package = "/usr";
    programs.ssh.package = "/usr";
  };

  merge = old: new:
    if isAttrs old && isAttrs new then old // mapAttrs (name: merge (old.${name} or null)) new else new;

  # The values of a tree of options, given the user's `settings`.
  choose = place: options: settings:
    let
      unknown = attrNames (removeAttrs settings (attrNames options));
      value = name: option:
        let chosen = settings.${name} or option.default or (throw "${place}${name} is not set");
        in if option._type or null != "option" then choose "${place}${name}." option (settings.${name} or { })
        else if option.type chosen then chosen
        else throw "${place}${name} has the wrong type";
    in
    if unknown == [ ] then mapAttrs value options else throw "${place}${head unknown} is no option";

  withoutConditions = value:
    if value._type or null == "if" then
      if value.condition then withoutConditions value.content else { }
    else if isAttrs value && !value ? outPath then
      mapAttrs (_: withoutConditions) (lib.filterAttrs (_: part: part.condition or true) value)
    else
      value;

  section = name: values:
    let
      line = key: value:
        if isList value then concatStringsSep "" (map (line key) value)
        else "${key}=${if isBool value then toJSON value else toString value}\n";
    in
    "[${name}]\n${concatStringsSep "" (lib.mapAttrsToList line values)}";
in
rec {
  # NixOS with GRUB, and these changes.
  nixosWith = merge nixos;

  evaluate = evaluateOn nixos;

  # Gives `options`, and in `config` what the module adds to the system.
  evaluateOn = system: file: settings:
    let
      module = import file { inherit config lib pkgs utils; };
      config = system // choose "" module.options settings;
      added = withoutConditions module.config;
      broken = filter (check: !check.assertion) (added.assertions or [ ]);
    in
    {
      inherit (module) options;
      config = if broken == [ ] then added else throw (head broken).message;
    };

  # Settings for a module's one service that give each option its example.
  examples = file:
    let
      collect = options: lib.filterAttrs (_: value: value != { }) (mapAttrs (_: option:
        if option._type or null != "option" then collect option
        else if option.example._type or null == "literal" then { }
        else option.example or { }) options);
    in
    collect (head (attrValues (evaluate file { }).options.services.nixfleet));

  # The text of a service's unit. A key that NixOS does not know is an error here too.
  unit =
    { description, serviceConfig, wantedBy, wants ? [ ], after ? [ ], before ? [ ], conflicts ? [ ]
    , path ? [ ], environment ? { }, unitConfig ? { }, restartIfChanged ? true, stopIfChanged ? true
    , reloadIfChanged ? false
    }:
    let
      variables = environment // {
        PATH = concatStringsSep ":" (concatMap (dir: [ "${dir}/bin" "${dir}/sbin" ]) (path ++ [ "/usr" ]));
      };
    in
    section "Unit" (unitConfig // {
      Description = description; Wants = wants; After = after; Before = before; Conflicts = conflicts;
    })
    + section "Service" (serviceConfig // {
      Environment = lib.mapAttrsToList (name: value: toJSON "${name}=${value}") variables;
      X-RestartIfChanged = restartIfChanged;
      X-StopIfChanged = stopIfChanged;
      X-ReloadIfChanged = reloadIfChanged;
    })
    + section "Install" { WantedBy = wantedBy; };
}
