//! What passes between the machine and its driver.

use std::time::Duration;

use nixfleet_proto::{
    Closure, Text,
    intent::Intent,
    probe::Probe,
    report::Report,
    runs::{TaskId, TaskResult},
    time::Timestamp,
};
use serde::{Deserialize, Serialize};

use crate::Launch;

/// The clocks and the host, as the driver sees them.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct World {
    /// The wall clock, which may jump.
    pub wall: Timestamp,
    /// A monotonic clock that goes on through restarts of the agent, and starts anew at a boot.
    pub uptime: Duration,
    /// Differs from boot to boot.
    pub boot: Text,
    pub running: Option<Closure>,
    /// Whether the host's owner keeps it out of rollouts.
    pub held: bool,
    /// Why the driver cannot tell what the host runs. `running` is then what it saw last, if any.
    pub error: Option<Text>,
    /// The parts of the running closure that take effect only at the next boot.
    pub reboot_pending: Option<Text>,
}

#[derive(Debug, Clone)]
pub enum Input {
    /// Time has passed, or the world has changed.
    Wake,
    /// A connection to the bus has opened.
    Connected,
    Intent(Box<Intent>),
    /// The bus has stored the report with this sequence.
    Stored(u64),
    Finished(OperationId, Outcome),
    /// A probe has ended. The text says why it failed, if it did.
    Probed(ProbeId, Option<Text>),
    /// From the watchdog: no agent confirmed the switch in time.
    Unconfirmed,
    TaskEnded(TaskId, Box<TaskResult>),
    /// The agent is to stop, and takes no new task or order.
    Drain,
}

#[derive(Debug, Default)]
pub struct Output {
    pub save: bool,
    pub effects: Vec<Effect>,
    /// The uptime of the next deadline. It replaces any earlier answer.
    pub wake_at: Option<Duration>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Effect {
    /// Protect exactly these closures from garbage collection.
    Keep(Vec<Closure>),
    Run(Operation),
    Probe(ProbeId, Probe),
    /// Fails if more than `max` units have failed since the switch to `closure`.
    CheckUnits {
        id: ProbeId,
        closure: Closure,
        max: u32,
    },
    /// Close the connection to the bus. No later report may go over it.
    Reconnect,
    Report(Box<Report>),
    Launch(Box<Launch>),
    /// End the program of this task.
    StopTask(TaskId),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct OperationId(pub u64);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ProbeId(pub u64);

/// One step of a change, such as a fetch or a switch, that the driver performs on the host.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Operation {
    pub id: OperationId,
    #[serde(rename = "task")]
    pub kind: OperationKind,
    pub closure: Closure,
    /// Whether it serves to restore an earlier closure.
    pub restores: bool,
    /// The uptime after which the operation must not begin.
    pub start_by: Duration,
    /// An operation that runs for longer is stopped, and has failed.
    pub limit: Duration,
    /// How many units may newly fail in a switch.
    pub tolerated_units: u32,
    /// How long a unit that fails in a switch has to recover.
    #[serde(default)]
    pub fail_after: Duration,
    /// Whether a switch goes ahead even if part of the closure takes effect only at a boot.
    #[serde(default)]
    pub leaves_reboot: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum OperationKind {
    Fetch,
    /// Run the closure now, and leave the boot default alone.
    Switch,
    /// Have the next boot, and if possible only that one, run the closure.
    Stage,
    /// Make the closure the boot default, and undo any staging.
    Commit,
    Reboot,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Outcome {
    Done {
        warning: Option<Text>,
    },
    /// The host is busy, so try again later. Nothing was changed.
    Busy(Text),
    /// A live switch is not safe, for this reason. Nothing was changed.
    NeedsReboot(Text),
    /// `output` is the end of what the operation printed.
    Failed {
        detail: Text,
        output: Text,
    },
}

impl Outcome {
    pub const DONE: Self = Self::Done { warning: None };

    pub fn failed(detail: impl std::fmt::Display) -> Self {
        Self::Failed { detail: Text::new(detail), output: Text::default() }
    }
}
