//! The keys, scripts and settings in the demo's folder.

use std::{
    fs,
    io::{self, Write},
    os::unix::fs::{OpenOptionsExt, symlink},
    path::Path,
};

use anyhow::Context;
use nixfleet_proto::{Identity, SshKey};
use serde_json::json;

use crate::Host;

const POLICY: &str = r#"
[channels.stable]
rolloutPolicy = "careful"
freshnessWindow = 1440

[rolloutPolicies.careful]
onHealthFailure = "rollback-and-halt"
healthGate = { failAfterSeconds = 2 }
waves = [
  { selector = { tags = ["canary"] }, soakSeconds = 3, minHealthy = 1 },
  { selector = { all = true }, percent = 25, soakSeconds = 2 },
  { selector = { all = true }, soakSeconds = 1 },
]

[[disruptionBudgets]]
selector = { tags = ["web"] }
maxInFlightPct = 40

[actions."kernel.version"]
command = ["uname", "-sr"]
mutating = false
"#;

fn write(path: &Path, mode: u32, text: &str) -> io::Result<()> {
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    let mut options = fs::OpenOptions::new();
    options.write(true).create(true).truncate(true).mode(mode);
    options.open(path)?.write_all(text.as_bytes())
}

fn new_key(dir: &Path, name: &str) -> anyhow::Result<SshKey> {
    let mut seed = [0; 32];
    getrandom::fill(&mut seed).ok().context("the system gives no random bytes")?;
    let identity = Identity::from_seed(&seed);
    write(&dir.join("keys").join(name), 0o600, &identity.to_openssh())?;
    Ok(identity.public())
}

/// Sets up a host that already serves `v0`, as if installed by hand.
pub fn install_host(host: &Path) -> io::Result<()> {
    write(&host.join("activator"), 0o755, include_str!("activator.sh"))?;
    write(&host.join("releases/shop-v0/index.txt"), 0o644, "shop v0\n")?;
    write(&host.join("releases/shop-v0/settings"), 0o644, "currency = EUR\n")?;
    symlink("releases/shop-v0", host.join("current"))
}

/// Writes the keys, `trust.json`, the fleet file, and the script that ships releases.
pub fn describe_fleet(dir: &Path, hosts: &[Host]) -> anyhow::Result<()> {
    let current = json!({ "algorithm": "ed25519", "public": new_key(dir, "release")? });
    let trust = json!({ "schemaVersion": 1, "ciReleaseKey": { "current": current } });
    write(&dir.join("trust.json"), 0o644, &format!("{trust:#}\n"))?;

    let you = new_key(dir, "you")?;
    let mut fleet =
        format!("name = \"demo\"\n\n[operators.you]\npubkey = \"{you}\"\nroles = [\"admin\"]\n");
    fleet += POLICY;
    for (index, host) in hosts.iter().enumerate() {
        let tags: &[_] = if index == 0 { &["web", "canary"] } else { &["web"] };
        let (name, key, url) = (&host.name, new_key(dir, &host.name)?, host.url());
        fleet += &format!(
            r#"
[hosts.{name}]
channel = "stable"
tags = {tags:?}
pubkey = "{key}"
closureHash = "shop-v0"
healthChecks.front-page = {{ kind = "http", url = "{url}", intervalSeconds = 1 }}
"#
        );
    }
    write(&dir.join("fleet.toml"), 0o644, &fleet)?;
    fs::create_dir(dir.join("builds"))?;
    Ok(write(&dir.join("ship"), 0o755, include_str!("ship.sh"))?)
}

/// Writes the file `env`, which points a shell at the demo in place of any other fleet.
pub fn describe_shell(dir: &Path, programs: &Path, server: Option<&str>) -> io::Result<()> {
    let quote = |text: &str| format!("'{}'", text.replace('\'', r"'\''"));
    let path = |path: &Path| quote(&path.to_string_lossy());
    let mut lines = vec![
        format!("export PATH={}:\"$PATH\"", path(programs)),
        "export NIXFLEET_FLEET=demo".to_owned(),
        format!("export NIXFLEET_IDENTITY={}", path(&dir.join("keys/you"))),
        format!("export NIXFLEET_TRUST={}", path(&dir.join("trust.json"))),
    ];
    lines.extend(server.map(|server| format!("export NIXFLEET_SERVER={}", quote(server))));
    write(&dir.join("env"), 0o644, &(lines.join("\n") + "\n"))
}
