//! `init`, `check`, `release` and `verify`, with real git, Nix, OpenSSH and OpenSSL.

mod check;
pub mod flake;
mod folder;
mod git;
mod init;
mod keys;
mod rotation;

use std::fs;

use serde_json::{Value, json};

use crate::harness::{Run, Sandbox};

const CHANNEL: &str = "
[rolloutPolicies.main]
[channels.stable]
rolloutPolicy = 'main'
freshnessWindow = 1440
";

/// A sandbox with `fleet.toml`, whose one host runs `v1`, the key `keys/release`, and `trust.json`.
fn small_fleet() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write(
        "fleet.toml",
        format!("hosts.a = {{ channel = 'stable', closureHash = 'v1' }}{CHANNEL}"),
    );
    pin(&sandbox, "ed25519", &sandbox.key("release").public);
    sandbox
}

fn pin(sandbox: &Sandbox, algorithm: &str, public: &str) {
    let current = json!({ "algorithm": algorithm, "public": public });
    let trust = json!({ "schemaVersion": 1, "ciReleaseKey": { "current": current } });
    sandbox.write("trust.json", trust.to_string());
}

/// Signs `fleet.toml` into `out` as `v1`; `flags` say with what.
#[track_caller]
fn release(sandbox: &Sandbox, flags: &[&str]) -> Run {
    sandbox.nixfleet(&[&["release", "fleet.toml", "--out", "out", "--ref", "v1"], flags].concat())
}

#[track_caller]
fn verify(sandbox: &Sandbox) -> Run {
    sandbox.nixfleet(&["verify", "out", "--trust", "trust.json"])
}

fn read(sandbox: &Sandbox, path: &str) -> String {
    fs::read_to_string(sandbox.path(path)).unwrap()
}

fn snapshot(sandbox: &Sandbox) -> Value {
    serde_json::from_str(&read(sandbox, "out/fleet.resolved.json")).unwrap()
}
