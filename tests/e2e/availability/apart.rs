//! One server of one's own, with its data in `bus/`, and a reconciler apart from it.

use super::{inspector::Inspector, namespaces::assert_isolated};
use crate::harness::{Fleet, NIXFLEET, Process};

const CONFIG: &str = "
listen: 127.0.0.1:4222
jetstream { store_dir: bus, sync_interval: always, max_file_store: 1G }
accounts {
  include nixfleet.conf
}";

pub struct Apart {
    pub server: Process,
    pub reconciler: Process,
}

impl Apart {
    /// Signs `v1`, and starts no agent. The reconciler's caches are in `cache/`.
    pub fn start(fleet: &mut Fleet, storage_limit: &str) -> Self {
        assert_isolated();
        fleet.use_bus("127.0.0.1:4222");
        fleet.release("v1");
        Self::set_limit(fleet, storage_limit);
        fleet.write("bus.conf", CONFIG);
        let (server, mut reconciler) = (Self::server(fleet), Self::reconciler(fleet, "cache"));
        reconciler.wait_for_line("fleet: ");
        Self { server, reconciler }
    }

    pub fn server(fleet: &Fleet) -> Process {
        fleet.spawn("server", fleet.command("nats-server").args(["--config", "bus.conf"]))
    }

    pub fn reconciler(fleet: &Fleet, dir: &str) -> Process {
        Self::reconciler_with(fleet, dir, &[])
    }

    pub fn reconciler_with(fleet: &Fleet, dir: &str, flags: &[&str]) -> Process {
        let mut command = fleet.command(NIXFLEET);
        command.args(["reconciler", "--identity", Inspector::KEY, "--source", "release"]);
        command.args(["--dir", dir, "--debounce", "50ms", "--poll", "300ms", "--tick", "1s"]);
        fleet.spawn("reconciler", command.args(flags))
    }

    /// Sets the storage limit, which takes effect at the server's next start or reload.
    pub fn set_limit(fleet: &Fleet, limit: &str) {
        let key = Inspector::install_key(fleet);
        let flags = format!("--reconciler '{key}' --out nixfleet.conf --storage-limit {limit}");
        fleet.shell(&format!("nixfleet bus config release {flags}")).ok();
    }
}
