# Both binaries, with their man pages and shell completions.
{
  lib,
  stdenv,
  rustPlatform,
  installShellFiles,
}:
let
  manifest = builtins.fromTOML (builtins.readFile ../Cargo.toml);
in
rustPlatform.buildRustPackage {
  pname = "nixfleet";
  inherit (manifest.workspace.package) version;

  src = lib.cleanSource ../.;
  cargoLock.lockFile = ../Cargo.lock;

  nativeBuildInputs = [ installShellFiles ];

  # The tests start Nix builds and servers of their own, which Nix's sandbox does not allow.
  doCheck = false;

  postInstall = lib.optionalString (stdenv.buildPlatform.canExecute stdenv.hostPlatform) ''
    for program in nixfleet nixfleet-agent; do
      $out/bin/$program man-pages man
      installShellCompletion --cmd $program \
        --bash <($out/bin/$program completions bash) \
        --fish <($out/bin/$program completions fish) \
        --zsh <($out/bin/$program completions zsh)
    done
    installManPage man/*
  '';

  meta = {
    inherit (manifest.package) description;
    license = lib.licenses.mit;
    mainProgram = "nixfleet";
    platforms = lib.platforms.linux ++ lib.platforms.darwin;
  };
}
