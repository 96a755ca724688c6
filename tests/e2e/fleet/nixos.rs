//! Real Nix closures, from a flake through a signed cache into each host's own store.

use std::fs;

use crate::{agent::nix_lab, harness::Fleet};

const HOSTS: [&str; 3] = ["a", "b", "c"];

/// What CI runs in a checkout, but for where the release goes.
const RELEASE: &str = r#"nixfleet release fleet.toml --flake . --key "$SANDBOX/keys/release" \
    --push-cmd 'nix copy --to "$CACHE&secret-key=$SANDBOX/cache.key" "$NIXFLEET_PATH"'"#;

/// Three waves of one host. The git repository `flake` describes them, and has no commit yet.
fn fleet_with_a_flake() -> Fleet {
    let fleet = Fleet::new(&HOSTS).with_waves(&[&["a"], &["b"], &["c"]]).with_rollback();
    fleet.set_env("SANDBOX", fleet.path(""));
    nix_lab::set_up(&fleet);
    fleet.write("flake/flake.nix", include_str!("flake.nix"));
    fleet.write("flake/fleet.toml", fleet.file.to_string());
    fleet.shell("git init -q flake").ok();
    fleet
}

fn start_agents(fleet: &mut Fleet) {
    let installed = nix_lab::system(fleet, "v0", "");
    for name in HOSTS {
        let root = fleet.host(name).dir;
        let install = format!(
            "cd {root:?} && mkdir run && ln -s $NIX_STORE_DIR/{installed} run/current-system
            nix-env --store {root:?} --profile nix/var/nix/profiles/system --set $NIX_STORE_DIR/{installed}"
        );
        fleet.shell(&install).ok();
        let mut agent = fleet.agent_command(name);
        agent.args(["--heartbeat", "1s", "--backend", "nixos", "--root"]).arg(root);
        fleet.start_agent_as(name, &mut agent);
    }
}

fn commit(fleet: &Fleet, version: &str) {
    fleet.write("flake/version", version);
    fleet.shell(&format!("cd flake && git add . && git commit -qm {version}")).ok();
}

/// The name of the flake's newest commit.
fn head(fleet: &Fleet) -> String {
    fleet.shell("git -C flake rev-parse HEAD").ok().stdout.trim().to_owned()
}

/// Asserts a host's version, by both its `current-system` and its system profile.
#[track_caller]
fn assert_runs_and_boots(fleet: &Fleet, name: &str, version: &str) {
    let root = fleet.host(name).dir;
    let running = fs::read_link(root.join("run/current-system")).unwrap();
    let profiles = root.join("nix/var/nix/profiles");
    let generation = fs::read_link(profiles.join("system")).unwrap();
    assert_eq!(fs::read_link(profiles.join(generation)).unwrap(), running);
    assert!(running.to_str().unwrap().ends_with(&format!("-nixos-system-{name}-{version}")));
    assert_eq!(fleet.host(name).committed(), version);
}

#[test]
fn closures_reach_three_stores_in_wave_order_and_a_bad_one_is_rolled_back() {
    let mut fleet = fleet_with_a_flake();
    let release = |fleet: &Fleet, version: &str| {
        commit(fleet, version);
        fleet.shell(&format!("cd flake && {RELEASE} --out ../release --ref {version}")).ok();
    };
    release(&fleet, "v1");
    fleet.up();
    start_agents(&mut fleet);
    fleet.wait("v1").ok();

    for name in HOSTS {
        assert_runs_and_boots(&fleet, name, "v1");
        let store = fleet.shell(&format!("ls hosts/{name}/nix/store")).ok().stdout;
        assert_eq!(store.matches("-v1\n").count(), 1, "{store}");
    }
    let time = |name, verb| fleet.host(name).time_of(verb, "v1").unwrap();
    assert!(time("a", "commit") < time("b", "activate"));
    assert!(time("b", "commit") < time("c", "activate"));

    release(&fleet, "v2-bad");
    fleet.wait("v2-bad").exits(1).prints("Reverted");
    assert_eq!(fleet.host("a").activations(), ["v1", "v2-bad", "v1"]);
    assert_eq!(["b", "c"].map(|name| fleet.host(name).activations()), [["v1"], ["v1"]]);
    for name in HOSTS {
        assert_runs_and_boots(&fleet, name, "v1");
    }
}

#[test]
fn a_git_push_converges_the_hosts_and_a_git_revert_brings_them_back() {
    let mut fleet = fleet_with_a_flake();
    fleet
        .shell("git init -q --bare origin.git && git -C flake remote add origin ../origin.git")
        .ok();
    let ci = format!(
        r#"#!/bin/sh -eu
        read -r _ _ branch
        [ "$branch" = refs/heads/main ] || exit 0
        unset GIT_DIR
        cd "$(mktemp -d)"
        git clone -q "$SANDBOX/origin.git" .
        {RELEASE} --require-head main --push-branch releases"#
    );
    fleet.script("origin.git/hooks/post-receive", &ci);
    let push = |fleet: &Fleet| {
        fleet.shell("git -C flake push origin main").ok().warns("signed:");
    };

    commit(&fleet, "v1");
    push(&fleet);
    fleet
        .up_with(&["--source", &format!("file://{}#releases", fleet.path("origin.git").display())]);
    start_agents(&mut fleet);
    fleet.wait(&head(&fleet)).ok();

    commit(&fleet, "v2");
    push(&fleet);
    fleet.wait(&head(&fleet)[..8]).ok();
    for name in HOSTS {
        assert_runs_and_boots(&fleet, name, "v2");
    }

    fleet.shell("git -C flake revert --no-edit HEAD").ok();
    push(&fleet);
    fleet.wait(&head(&fleet)).ok();
    for name in HOSTS {
        assert_runs_and_boots(&fleet, name, "v1");
        assert_eq!(fleet.host(name).activations(), ["v1", "v2", "v1"]);
    }
    assert_eq!(fleet.query(&["status"])["release"]["ciCommit"], head(&fleet));
}
