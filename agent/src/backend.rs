//! What the agent's loop needs of a host.

use std::time::Duration;

use nixfleet_agent_machine::{Operation, Outcome};
use nixfleet_proto::{Closure, Text};
use rustix::time::{ClockId, clock_gettime};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Observation {
    /// Differs from boot to boot.
    pub boot: Text,
    pub running: Option<Closure>,
    /// Whether its owner keeps it out of rollouts.
    pub held: bool,
    /// The parts of the running closure that need a reboot, such as `kernel, initrd`.
    pub reboot_pending: Option<Text>,
}

/// Does the work on a host. Each call ends by itself, and may be dropped at any point.
pub trait Backend: Send + Sync + 'static {
    fn observe(&self) -> impl Future<Output = Result<Observation, Text>> + Send;

    /// Runs an operation, or waits for it if an earlier agent began it.
    fn run(&self, operation: &Operation) -> impl Future<Output = Outcome> + Send;

    /// Protects exactly these closures from garbage collection.
    fn keep(&self, closures: &[Closure]);

    /// Fails if more than `max` units have failed since the switch to `closure`.
    fn check_units(
        &self,
        closure: &Closure,
        max: u32,
    ) -> impl Future<Output = Result<(), Text>> + Send;
}

/// The clock that all processes of one boot share, and that nobody can set.
pub(crate) fn uptime() -> Duration {
    clock_gettime(ClockId::Monotonic).try_into().unwrap_or_default()
}
