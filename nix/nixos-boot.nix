# What the agent is told about a NixOS host's bootloader.
{
  config,
  lib,
  pkgs,
}:
let
  inherit (lib) mkOption types;
  inherit (import ./options.nix { inherit lib pkgs; }) optional;
  inherit (config.boot.loader) grub systemd-boot;
  cfg = config.services.nixfleet.agent;
  lanzaboote = config.boot.lanzaboote or { enable = false; };

  bootFileSystem = config.fileSystems."/boot" or config.fileSystems."/" or { };
  bootType = bootFileSystem.fsType or "auto";
  bootDevice = toString (bootFileSystem.device or "");

  # GRUB clears its choice by writing over `grubenv` in place. Where it cannot, a system that hangs
  # would be tried at every reset.
  grubProblem =
    if grub.users != { } then
      "GRUB asks for a password for each entry but its default"
    else if map (boot: boot.path) grub.mirroredBoots != [ "/boot" ] then
      "GRUB's files are not in /boot alone"
    else if builtins.match "ext[234]|vfat|xfs" bootType == null then
      "GRUB is not known to clear its choice on a file system of the type ${bootType}"
    else if grub.enableCryptodisk || builtins.match "/dev/(mapper/|md).*" bootDevice != null then
      "GRUB cannot clear its choice on LVM, RAID or an encrypted disk"
    else
      null;

  problem =
    if cfg.bootloader == "grub" then
      grubProblem
    else if lanzaboote.enable && lanzaboote.settings.default == "nixos-*" then
      "lanzaboote always takes the newest generation as its default"
    else
      null;
in
{
  options = {
    bootloader = mkOption {
      type = types.enum [
        "systemd-boot"
        "grub"
        "other"
      ];
      default =
        if systemd-boot.enable || lanzaboote.enable then
          "systemd-boot"
        else if grub.enable then
          "grub"
        else
          "other";
      defaultText = lib.literalMD "the bootloader that the system enables";
      description = "The bootloader that the agent asks to boot a release once.";
    };
    bootOnce = mkOption {
      type = types.bool;
      default = problem == null;
      defaultText = lib.literalMD "`true`, unless the bootloader's settings rule it out";
      description = ''
        Whether a release that needs a reboot gets one boot, while the old system stays the default.
        Otherwise it becomes the default before its soak.
      '';
    };
    keepGenerations = optional types.ints.positive 10 ''
      How many generations of the system to keep, so that `/boot` does not fill.
    '';
  };

  flags = {
    inherit (cfg) bootloader;
    keep-generations = cfg.keepGenerations;
    no-boot-once =
      if cfg.bootOnce then
        null
      else if problem == null then
        "services.nixfleet.agent.bootOnce is false"
      else
        problem;
  };

  # systemd has `bootctl`. With `device = "nodev"`, NixOS installs no tools of GRUB.
  tools = lib.optional (cfg.bootloader == "grub") (
    if config.system.build.grub or null != null then
      config.system.build.grub
    else if grub.efiSupport then
      pkgs.grub2_efi
    else
      pkgs.grub2
  );

  warnings = lib.optional (lanzaboote.enable && lanzaboote.configurationLimit == 1) ''
    nixfleet: with boot.lanzaboote.configurationLimit = 1, a release with a new kernel would replace
    the only entry that is known to boot, so the agent will fail it. Raise the limit.
  '';
}
