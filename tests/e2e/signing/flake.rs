//! `release --flake`, with real Nix in a store of the test's own.

use std::env::consts::{ARCH, OS};

use super::{CHANNEL, read, small_fleet, snapshot, verify};
use crate::harness::{Run, Sandbox};

/// The git repository `work` holds `flake.nix` at version 1, and `origin.git` is its remote.
pub fn flake() -> Sandbox {
    let sandbox = small_fleet();
    for (name, folder) in [("STORE", "store"), ("STATE", "var"), ("LOG", "log")] {
        sandbox.set_env(&format!("NIX_{name}_DIR"), sandbox.path("nix").join(folder));
    }
    sandbox.shell("git init -q --bare origin.git; git clone -q origin.git work").ok();
    let system = format!("{ARCH}-{}", OS.replace("macos", "darwin"));
    sandbox.write("work/flake.nix", include_str!("flake.nix").replace("@SYSTEM@", &system));
    commit(&sandbox, "1");
    sandbox
}

/// Commits and pushes a version, and gives the commit.
pub fn commit(sandbox: &Sandbox, version: &str) -> String {
    sandbox.write("work/version", version);
    let push =
        "cd work; git add .; git commit -qm next; git push -q origin HEAD; git rev-parse HEAD";
    sandbox.shell(push).ok().stdout.trim().to_owned()
}

fn hosts(names: &[&str]) -> String {
    names.iter().map(|name| format!("[hosts.'{name}']\nchannel = 'stable'\n")).collect()
}

#[track_caller]
fn release(sandbox: &Sandbox, fleet: &str, flags: &[&str]) -> Run {
    sandbox.write("fleet.toml", fleet);
    let usual = ["release", "fleet.toml", "--key", "keys/release", "--out", "out", "--flake"];
    sandbox.nixfleet(&[&usual, flags].concat())
}

fn closure(sandbox: &Sandbox, host: &str) -> String {
    snapshot(sandbox)["hosts"][host]["closureHash"].as_str().unwrap().to_owned()
}

#[test]
fn every_kind_of_host_is_built_and_pushed_before_anything_is_signed() {
    let sandbox = flake();
    let names = ["a", "b.example", "mac", "debian"];
    let fleet = hosts(&names) + &hosts(&["given"]) + "closureHash = 'v9'" + CHANNEL;
    release(&sandbox, &fleet, &["work", "--push-cmd", "false"])
        .exits(1)
        .warns("nothing was signed");
    assert!(!sandbox.path("out").exists());

    let push = r#"nix-store --gc; test -s "$NIXFLEET_PATH"; echo "$NIXFLEET_HOST $NIXFLEET_PATH" >> pushed"#;
    release(&sandbox, &fleet, &["work", "--push-cmd", &format!("set -e; {push}")])
        .ok()
        .warns("built 4/4");
    verify(&sandbox).ok();
    let pushed = read(&sandbox, "pushed");
    for name in names {
        let path = sandbox.path("nix/store").join(closure(&sandbox, name));
        assert!(pushed.contains(&format!("{name} {}\n", path.display())), "{pushed}");
    }
    assert!(closure(&sandbox, "b.example").ends_with("-system-b-1"));
    assert_eq!((pushed.lines().count(), &*closure(&sandbox, "given")), (4, "v9"));
}

#[test]
fn a_pinned_host_keeps_the_very_closure_of_its_commit_even_from_a_shallow_clone() {
    let sandbox = flake();
    let pinned = commit(&sandbox, "2");
    release(&sandbox, &(hosts(&["a"]) + CHANNEL), &["work"]).ok();
    let then = closure(&sandbox, "a");
    sandbox.shell("git -C work checkout -qb lts/1").ok();
    commit(&sandbox, "lts");
    sandbox.shell("git -C work checkout -q main").ok();
    let head = commit(&sandbox, "3");
    sandbox.shell("git clone -q --depth 1 file://$PWD/origin.git ci").ok();

    let fleet = format!(
        "[hosts]
        a = {{ channel = 'stable', pin.commit = '{pinned}' }}
        mac = {{ channel = 'stable', pin = {{ commit = '{pinned}', expiresAt = 2020-01-01T00:00:00Z }} }}
        'b.example'.channel = 'lts'
        {CHANNEL}
        [channels.lts]
        rolloutPolicy = 'main'
        freshnessWindow = 120
        ref = 'lts/1'"
    );
    for checkout in ["work", "ci"] {
        release(&sandbox, &fleet, &[checkout]).ok().warns("this pin expired");
        verify(&sandbox).ok().prints("lts@lts-1").prints(&format!("stable@{head}"));
        assert_eq!(closure(&sandbox, "a"), then);
        assert!(closure(&sandbox, "mac").ends_with("-mac-3"));
        assert!(closure(&sandbox, "b.example").ends_with("-b-lts"));
    }
    release(&sandbox, &fleet.replace("lts/1", "nowhere"), &["ci"]).exits(1).warns("`nowhere`");
}

#[test]
fn facts_come_from_the_configuration_whatever_the_fleet_file_claims() {
    let sandbox = flake();
    let control = |name: &str, fact: &str, equals: &str| {
        format!(
            "controls.{name} = {{ type = 'static', frameworks = ['f'], fact = '{fact}', equals = {equals} }}\n"
        )
    };
    let fleet = [
        &control("ssh", "ssh.passwords", "false"),
        &control("routing", "sysctl.net.ipv4.forward", "0"),
        &control("given", "unset", "1"),
        &hosts(&["a"]),
        "facts = { 'ssh.passwords' = false, unset = 1 }",
        CHANNEL,
        "compliance.frameworks = ['f']",
    ];
    sandbox.write("work/fleet.toml", fleet.concat());
    let from_flake =
        "cd work; nixfleet release .#fleet --flake . --key ../keys/release --out ../out --ref v";
    commit(&sandbox, "strict");
    sandbox.shell(from_flake).ok();
    assert!(sandbox.path("out/rollouts/stable@v.seal.json").exists());

    commit(&sandbox, "lax");
    let signed = sandbox.shell(from_flake).ok().prints("blocked by a static control");
    signed.warns("a (ssh.passwords is true, not false)");
    assert!(!sandbox.path("out/rollouts/stable@v.seal.json").exists());
}

#[test]
fn a_host_that_is_missing_or_does_not_build_stops_the_release() {
    let sandbox = flake();
    let missing = release(&sandbox, &(hosts(&["a", "ghost"]) + CHANNEL), &["work"]).exits(1);
    assert!(!missing.warns("has no ghost in nixosConfigurations").stderr.contains("building"));
    super::release(&sandbox, &["--key", "keys/release"]).exits(1).warns("no closure for a, ghost");
    commit(&sandbox, "broken");
    let broken = release(&sandbox, &(hosts(&["a"]) + CHANNEL), &["work"]).exits(1);
    broken.warns("building a failed").warns("no compiler");
    assert!(!sandbox.path("out").exists());
}
