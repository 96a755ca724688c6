//! The flake and its modules, evaluated by real Nix with a stand-in for nixpkgs. The commands that
//! they define are then run.

use std::{fs, os::unix::fs::symlink, process::Command};

use serde_json::Value;

use crate::harness::{AGENT, Fleet, NIXFLEET, Run, Sandbox};

const UNIT_STATE: &str = "/var/lib/";
const UNIT_CREDENTIALS: &str = "/run/credentials/nixfleet.service/";

/// Gives the sandbox a Nix store, and a package with the real binaries.
fn set_up(sandbox: &Sandbox) {
    for (name, folder) in
        [("NIX_STORE_DIR", "store"), ("NIX_STATE_DIR", "var"), ("NIX_LOG_DIR", "log")]
    {
        sandbox.set_env(name, sandbox.path("nix").join(folder));
    }
    sandbox.set_env("REPOSITORY", Sandbox::repository());
    sandbox.shell(r#"mkdir -p package/bin; ln -s "$(command -v nats-server)" package/bin"#).ok();
    symlink(NIXFLEET, sandbox.path("package/bin/nixfleet")).unwrap();
    symlink(AGENT, sandbox.path("package/bin/nixfleet-agent")).unwrap();
}

/// Evaluates `nix/MODULE.nix`, enabled, with the real binaries. `settings` is a set, or what
/// stands between its braces.
fn evaluate(sandbox: &Sandbox, module: &str, settings: &str, result: &str) -> Run {
    evaluate_on(sandbox, "nixosWith { }", module, settings, result)
}

/// `system` is all that the module can read of other options.
fn evaluate_on(sandbox: &Sandbox, system: &str, module: &str, settings: &str, result: &str) -> Run {
    let service = module.rsplit('-').next().unwrap();
    let settings =
        if settings.ends_with(';') { format!("{{ {settings} }}") } else { settings.to_owned() };
    let expression = format!(
        r#"with import <repository/tests/e2e/packaging/nixpkgs/modules.nix>;
        let
          package = {{ outPath = toString ./package; version = "2.12"; }};
          settings = {{ enable = true; inherit package; trustFile = ./trust.json; }} // {settings};
          inherit (evaluateOn ({system}) <repository/nix/{module}.nix> {{ services.nixfleet.{service} = settings; }}) config;
        in {result}"#
    );
    sandbox.write("evaluate.nix", expression);
    sandbox.shell(
        r#"nix-instantiate --eval --strict --json --read-write-mode -I "repository=$REPOSITORY" evaluate.nix"#,
    )
}

/// What a NixOS module adds to a system, once each of its units has proved to be well-formed.
fn nixos(sandbox: &Sandbox, module: &str, settings: &str) -> Value {
    let result = "builtins.deepSeq (builtins.mapAttrs (_: unit) config.systemd.services) config";
    evaluate(sandbox, module, settings, result).json()
}

/// The command of a unit, with its state and its credentials moved into the sandbox.
fn command(sandbox: &Sandbox, service: &Value) -> Command {
    let config = &service["serviceConfig"];
    let moved = |word: String| {
        let mut word = word.replace("%%", "%").replace("$$", "$");
        for credential in config["LoadCredential"].as_array().into_iter().flatten() {
            let (name, file) = credential.as_str().unwrap().split_once(':').unwrap();
            word = word.replace(&format!("{UNIT_CREDENTIALS}{name}"), file);
        }
        word.replace(UNIT_STATE, &format!("{}/", sandbox.path("state").display()))
    };
    let line = serde_json::Deserializer::from_str(config["ExecStart"].as_str().unwrap());
    let mut words = line.into_iter().map(Result::unwrap).map(moved);
    let mut command = sandbox.command(words.next().unwrap());
    // The unit must say all that it needs.
    command.env_remove("NIXFLEET_TRUST").env_remove("NIXFLEET_IDENTITY").args(words);
    command
}

#[test]
fn the_two_nixos_modules_make_a_fleet_that_rolls_out() {
    let mut fleet = Fleet::new(&["web-01"]).with("name = 'shop'");
    set_up(&fleet);
    fleet.release("v1");
    fleet.write("a secret", "0123456789abcdef0123456789abcdef");
    let server = nixos(
        &fleet,
        "nixos-server",
        r#"natsPackage = package; fleet = "shop"; source = toString ./release; poll = "1s";
        listen = "127.0.0.1:0"; http = "127.0.0.1:0"; offlineAfter = "3m"; logFormat = "json";
        webhookSecretFile = toString ./. + "/a secret"; tls.names = [ "localhost" ];"#,
    );
    let mut up =
        fleet.spawn("up", &mut command(&fleet, &server["systemd"]["services"]["nixfleet"]));
    let bus = up.wait_for_line("bus: ");
    up.wait_for_line("http: ");

    // The last flag of its kind wins, so `extraArgs` can keep the agent off this machine's system.
    let agent = nixos(
        &fleet,
        "nixos-agent",
        &format!(
            r#"servers = [ "{bus}" "{bus}" ]; fleet = "shop"; heartbeat = "1s";
            identityFile = toString ./keys/host-web-01; caFile = ./state/nixfleet/tls/ca.pem;
            extraArgs = [ "--backend=command" "--activator" {:?} ];"#,
            fleet.host("web-01").activator()
        ),
    );
    let mut agent = command(&fleet, &agent["systemd"]["services"]["nixfleet-agent"]);
    fleet.start_agent_as("web-01", &mut agent);
    assert!(bus.starts_with("tls://"), "{bus}");
    fleet.set_env("NIXFLEET_SERVER", bus);
    fleet.set_env("NIXFLEET_CA", fleet.path("state/nixfleet/tls/ca.pem"));
    fleet.set_env("NIXFLEET_FLEET", "shop");
    fleet.wait("v1").ok();
    assert_eq!(fleet.host("web-01").current(), "v1");
}

/// A flag that is unknown, or a value that does not parse, fails even before `--help`.
#[test]
fn every_option_becomes_a_flag_that_the_binary_takes() {
    let fleet = Fleet::new(&[]);
    set_up(&fleet);
    // Each option takes its example, but for those that the case leaves out.
    for (module, unit, without, expected) in [
        ("nixos-agent", "nixfleet-agent", "", "--heartbeat=10s"),
        ("nixos-agent", "nixfleet-agent", "", "--keep-generations=10"),
        ("system-manager-agent", "nixfleet-agent", "", "--backend=system-manager"),
        ("nixos-server", "nixfleet", "externalBus", "--forge=forgejo"),
        ("nixos-server", "nixfleet", "externalBus", "--notify=slack=/run/secrets/slack-url"),
        ("nixos-server", "nixfleet", "tls", "--replicas=3"),
    ] {
        let settings =
            format!(r#"removeAttrs (examples <repository/nix/{module}.nix>) [ "{without}" ]"#);
        let config = nixos(&fleet, module, &settings);
        let mut command = command(&fleet, &config["systemd"]["services"][unit]);
        assert!(command.get_args().any(|word| word == expected), "{command:?}");
        fleet.run(command.arg("--help")).ok();
    }
}

#[test]
fn the_darwin_daemon_passes_odd_arguments_as_they_are() {
    let fleet = Fleet::new(&[]);
    set_up(&fleet);
    let settings =
        r#"servers = [ "nats://127.0.0.1:1" ]; extraArgs = [ "--heartbeat" "it's $HOME & 1" ];"#;
    let daemons = evaluate(&fleet, "darwin-agent", settings, "config.launchd.daemons").json();
    let script = daemons["nixfleet-agent"]["script"].as_str().unwrap();
    assert!(script.contains("--backend=darwin"), "{script}");
    fleet.shell(script).exits(2).warns("invalid value 'it's $HOME & 1' for '--heartbeat");
    let watchdog = daemons["nixfleet-boot-watchdog"]["command"].as_str().unwrap();
    fleet.shell(&format!("nixfleet-agent {} --help", watchdog.split_once(' ').unwrap().1)).ok();
}

#[test]
fn a_system_with_no_host_name_is_told_which_option_to_set() {
    let fleet = Fleet::new(&[]);
    set_up(&fleet);
    let darwin =
        |name| format!("{{ networking = {{ hostName = null; localHostName = {name}; }}; }}");
    let servers = r#"servers = [ "nats://127.0.0.1:1" ];"#;
    for (system, module) in
        [(darwin("null"), "darwin-agent"), ("{ }".into(), "system-manager-agent")]
    {
        let unnamed = evaluate_on(&fleet, &system, module, servers, "config");
        unnamed.exits(1).warns("Set services.nixfleet.agent.host");
        let named = format!(r#"{servers} host = "mini";"#);
        evaluate_on(&fleet, &system, module, &named, "config").ok().prints("--host=mini");
    }
    let local = evaluate_on(&fleet, &darwin(r#""air""#), "darwin-agent", servers, "config");
    local.ok().prints("--host=air");
}

#[test]
fn the_nixos_module_names_the_bootloader_and_allows_one_boot_only_where_it_holds() {
    let fleet = Fleet::new(&[]);
    set_up(&fleet);
    let unit = |changes: &str, settings: &str| {
        let system = format!("nixosWith {{ {changes} }}");
        let settings = format!(r#"{settings} servers = [ "nats://127.0.0.1:1" ];"#);
        let result = "config.systemd.services.nixfleet-agent";
        evaluate_on(&fleet, &system, "nixos-agent", &settings, result).json()
    };
    let btrfs = r#"fileSystems."/".fsType = "btrfs";"#;
    let lanzaboote = r#"boot.lanzaboote =
        { enable = true; configurationLimit = 1; settings.default = "nixos-*"; };"#;
    for (changes, settings, loader, problem) in [
        ("", "", "grub", None),
        ("", "bootOnce = false;", "grub", Some("bootOnce is false")),
        ("boot.loader.grub.users.root = { };", "", "grub", Some("password")),
        (r#"boot.loader.grub.mirroredBoots = [ { path = "/a"; } ];"#, "", "grub", Some("/boot")),
        (r#"fileSystems."/".device = "/dev/md0";"#, "", "grub", Some("RAID")),
        (btrfs, "", "grub", Some("btrfs")),
        (btrfs, "bootOnce = true;", "grub", None),
        (&format!(r#"{btrfs} fileSystems."/boot".fsType = "vfat";"#), "", "grub", None),
        (&format!("{btrfs} boot.loader.systemd-boot.enable = true;"), "", "systemd-boot", None),
        (lanzaboote, "", "systemd-boot", Some("newest generation")),
        ("boot.loader.grub.enable = false;", "", "other", None),
    ] {
        let mut command = command(&fleet, &unit(changes, settings));
        let value = |flag| command.get_args().find_map(|word| word.to_str()?.strip_prefix(flag));
        assert_eq!(value("--bootloader="), Some(loader), "{changes}");
        match (value("--no-boot-once="), problem) {
            (Some(reason), Some(words)) => assert!(reason.contains(words), "{reason}"),
            (reason, words) => assert_eq!(reason, words, "{changes}"),
        }
        fleet.run(command.arg("--help")).ok();
    }
    let (system, servers) = (format!("nixosWith {{ {lanzaboote} }}"), r#"servers = [ "bus" ];"#);
    let warnings = evaluate_on(&fleet, &system, "nixos-agent", servers, "config.warnings");
    warnings.ok().prints("configurationLimit = 1");
    let nodev = unit("boot.loader.grub.efiSupport = true; system.build.grub = null;", "");
    assert!(nodev["path"].to_string().contains("/packages/grub-efi"), "{nodev}");
    assert!(!nodev.to_string().contains("network-online"), "{nodev}");
}

#[test]
fn settings_that_cannot_work_are_refused_before_a_system_is_built() {
    let fleet = Fleet::new(&[]);
    set_up(&fleet);
    for (settings, says) in [
        ("webhookSecretFile = ./trust.json;", "webhookSecretFile has the wrong type"),
        (r#"webhookSecretFile = "/secret";"#, "needs http"),
        (r#"http = "0.0.0.0:80";"#, "needs httpTokenFile"),
        (r#"tls.keyFile = "/secret";"#, "set both tls.certFile"),
        (r#"forge.kind = "github";"#, "set all of forge.kind"),
        (r#"externalBus.servers = [ "nats://127.0.0.1:1" ];"#, "externalBus.identityFile"),
        (r#"natsPackage = package // { version = "2.9.10"; };"#, "2.12 or newer"),
    ] {
        evaluate(&fleet, "nixos-server", settings, "config").exits(1).warns(says);
    }
    assert_eq!(evaluate(&fleet, "nixos-server", "enable = false;", "config").ok().stdout, "{}");
}

#[test]
fn the_firewall_opens_only_when_asked_and_only_for_the_bus() {
    let fleet = Fleet::new(&[]);
    set_up(&fleet);
    let ports = |settings: &str| {
        let ports = "config.networking.firewall.allowedTCPPorts or [ ]";
        evaluate(&fleet, "nixos-server", settings, ports).ok().stdout
    };
    assert_eq!(
        ports(r#"listen = "[::1]:4333"; http = "[::1]:80"; openFirewall = true;"#),
        "[4333]"
    );
    assert_eq!(ports(r#"listen = "[::1]:4333";"#), "[]");
}

#[test]
fn the_flake_offers_the_package_and_the_modules() {
    let sandbox = Sandbox::new();
    set_up(&sandbox);
    let outputs = r#"outputs: with outputs; {
        inherit (packages.x86_64-linux.default.recipe) version postInstall;
        modules = map baseNameOf (nixosModules.default.imports ++ [ darwinModules.default systemManagerModules.default ]);
        overlay = builtins.attrNames (overlays.default { } { });
    }"#;
    sandbox.set_env("OUTPUTS", outputs);
    let lines = r#"mkdir flake && cp -r "$REPOSITORY/flake.nix" "$REPOSITORY/nix" "$REPOSITORY"/Cargo.* flake
        nix flake lock "path:$PWD/flake" --override-input nixpkgs "path:$REPOSITORY/tests/e2e/packaging/nixpkgs"
        nix eval --json --impure --expr "($OUTPUTS) (builtins.getFlake \"path:$PWD/flake\")""#;
    let flake = sandbox.shell(lines).json();
    assert_eq!(flake["version"], env!("CARGO_PKG_VERSION"));
    let modules =
        ["nixos-agent.nix", "nixos-server.nix", "darwin-agent.nix", "system-manager-agent.nix"];
    assert_eq!(flake["modules"], serde_json::json!(modules));
    assert_eq!(flake["overlay"][0], "nixfleet");

    // Its last step runs here with stand-ins for the hooks of nixpkgs.
    let hooks = "out=$PWD/package
        installManPage() { ls \"$@\" >pages; }
        installShellCompletion() { grep -q -- \"$2\" $4 && grep -q -- \"$2\" $6 && grep -q -- \"$2\" $8; }";
    let script = format!("{hooks}\n{}", flake["postInstall"].as_str().unwrap());
    sandbox.run(sandbox.command("bash").args(["-euc", &script])).ok();
    let pages = fs::read_to_string(sandbox.path("pages")).unwrap();
    assert!(pages.contains("nixfleet.1") && pages.contains("nixfleet-agent.1"), "{pages}");
}
