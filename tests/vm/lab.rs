//! A fleet of one guest, under a real `nixfleet up`.

use std::net::SocketAddr;

use serde_json::Value;
use tempfile::TempDir;

use crate::{
    guest::{Guest, wait_for},
    harness::Fleet,
    image::{self, Cache, Kind},
};

pub const HOST: &str = "web-01";

/// Time enough for a slow guest. A test that waits for a deadline to pass shortens that one.
const FLEET: &str = "
[rolloutPolicies.main]
confirmSeconds = 500
healthGate = { failAfterSeconds = 300, systemdFailedUnits = { max = 0 } }

[hosts.web-01.healthChecks.service]
command = ['systemctl', 'is-active', 'app']
intervalSeconds = 20
timeoutSeconds = 20
";

pub struct Lab {
    pub guest: Guest,
    pub fleet: Fleet,
    kind: Kind,
    tree: TempDir,
    cache: Cache,
    /// Arguments of `system/default.nix` for every release.
    shared: String,
}

impl Lab {
    /// The guest runs `v1`, and has converged on it.
    pub fn start(kind: Kind) -> Self {
        Self::start_with(kind, "")
    }

    pub fn start_with(kind: Kind, shared: &str) -> Self {
        let mut lab = Self::boot(kind, shared, |_| {});
        lab.wait_for_host("v1", "Converged");
        lab.guest.run(": >/var/log/switches");
        lab
    }

    /// Boots `v1`. `prepare` runs before that is built.
    pub fn boot(kind: Kind, shared: &str, prepare: impl FnOnce(&Fleet)) -> Self {
        let mut fleet = Fleet::new(&[HOST]).with(FLEET);
        image::set_up(&fleet, kind);
        prepare(&fleet);
        let system = release(&mut fleet, "v1", shared);
        let tree = image::install(&fleet, kind, &system, &fleet.key(&format!("host-{HOST}")).path);
        fleet.up_with(&["--source", "release", "--offline-after", "10m", "--poll", "1s"]);
        let cache = Cache::serve(&fleet);
        let mut guest = Guest::power_on(&fleet, kind, tree.path(), peers(&fleet, &cache));
        assert_eq!(guest.boot(), "v1");
        Self { guest, fleet, kind, tree, cache, shared: shared.to_owned() }
    }

    /// Sets keys of the rollout policy for later releases.
    pub fn policy(&mut self, toml: &str) {
        self.fleet.configure(&format!("[rolloutPolicies.main]\n{toml}"));
    }

    /// Builds, caches and signs a system. `changes` are arguments of `system/default.nix`.
    pub fn release(&mut self, version: &str, changes: &str) {
        release(&mut self.fleet, version, &format!("{} {changes}", self.shared));
    }

    pub fn cut_power(self) -> Self {
        drop(self.guest);
        let peers = peers(&self.fleet, &self.cache);
        Self { guest: Guest::power_on(&self.fleet, self.kind, self.tree.path(), peers), ..self }
    }

    /// Waits until the reconciler has the host in `state`, in the rollout of `version`.
    #[track_caller]
    pub fn wait_for_host(&mut self, version: &str, state: &str) {
        let id = format!("stable@{version}");
        wait_for(&format!("the host to be {state} in {id}"), || {
            let run = self.fleet.nixfleet(&["rollout", "show", &id, "--json"]);
            let rollout = (run.code == 0).then(|| run.json())?;
            let now = rollout["hosts"][0]["state"].as_str()?;
            let ended = ["Converged", "Reverted"].contains(&now);
            assert!(now == state || !ended, "the host is not {state}: {rollout:#}");
            (now == state).then_some(())
        });
    }

    /// Waits until the reconciler has the host's own report of a revert, and gives its reason.
    #[track_caller]
    pub fn wait_for_revert(&mut self, version: &str) -> String {
        self.wait_for_host(version, "Reverted");
        // The reconciler also takes a host that stays silent to have gone back.
        wait_for("the agent to report its revert", || {
            let status = self.agent_status();
            let reverted = status["work"].to_string().to_lowercase().contains("reverted");
            let sent = status["connected"] == true && status["unsentReports"] == 0;
            (reverted && sent && status["rollout"] == format!("stable@{version}")).then_some(())
        });
        self.fleet.query(&["why", HOST])["reason"].as_str().unwrap().to_owned()
    }

    /// The versions that it has booted, runs, has in its profile, and boots by default.
    #[track_caller]
    pub fn systems(&mut self) -> String {
        let default = match self.kind {
            Kind::Container => "cat /boot/default",
            Kind::Grub => "cat /boot/grub/grub.cfg",
            Kind::SystemdBoot => "bootctl list | sed -n '/(default)/,$p'",
        };
        self.guest.run(&format!(
            "echo $(for system in /run/booted-system /run/current-system /nix/var/nix/profiles/system
            $({default} | grep -o '/nix/store/[^/]*' | head -1);
            do cat $system/version; echo; done)",
        ))
    }

    /// Each call of `switch-to-configuration` since the start, and its unit: `test v2 by job`.
    #[track_caller]
    pub fn switches(&mut self) -> Vec<String> {
        let switch = |line: &str| {
            let (call, unit) = line.rsplit_once(" nixfleet-").expect(line);
            format!("{call} by {}", unit.split(['-', '.']).next().unwrap())
        };
        self.guest.run("cat /var/log/switches").lines().map(switch).collect()
    }

    #[track_caller]
    pub fn agent_property(&mut self, name: &str) -> String {
        self.guest.run(&format!("systemctl show nixfleet-agent --value --property {name}"))
    }

    #[track_caller]
    pub fn agent_status(&mut self) -> Value {
        let status = self.guest.run("/var/lib/nixfleet-agent/watchdog status --json");
        serde_json::from_str(&status).unwrap()
    }
}

fn release(fleet: &mut Fleet, version: &str, changes: &str) -> String {
    let system = image::system(fleet, version, changes);
    fleet.configure(&format!("hosts.{HOST}.closureHash = '{system}'"));
    fleet.release(version);
    system
}

/// The bus and the cache.
fn peers(fleet: &Fleet, cache: &Cache) -> [SocketAddr; 2] {
    [fleet.url().trim_start_matches("nats://").parse().unwrap(), cache.address]
}
