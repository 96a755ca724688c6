//! Waits for the units that failed in a switch to recover, and fails the switch if they do not.

use std::{collections::BTreeMap, fmt::Write, time::Duration};

use nixfleet_agent_machine::{Operation, Outcome};
use nixfleet_proto::Text;
use tokio::time::sleep;

use super::{
    Settings,
    shell::Shell,
    units::{self, Units, list},
};
use crate::{backend::uptime, process};

const POLL: Duration = Duration::from_millis(500);
/// How long a unit must stay healthy, since one in a crash loop is active between restarts.
const STEADY_FOR: Duration = Duration::from_secs(3);
/// The part of the operation's time limit that is reserved for reading the journal.
const VERDICT_TIME: Duration = Duration::from_secs(5);
/// The journals of this many units fit into a report.
const JOURNALS: usize = 3;

/// The units that the switching program reported problems with.
#[derive(Debug, Default)]
pub struct Suspects {
    pub failed: Units,
    /// Such a unit need not be failed: it stays inactive if a unit that it requires did not start.
    pub not_started: Units,
    /// Such a unit runs on with its old configuration, and nothing will reload it again.
    pub not_reloaded: Units,
}

/// Watches units until they have stayed well for a while.
#[derive(Default)]
struct RecoveryMonitor {
    ever_failed: Units,
    not_started: Units,
    /// The healthy units, each with its status and the uptime since which it has had that.
    well: BTreeMap<String, (units::Status, Duration)>,
}

/// Waits until no more units are broken than the operation tolerates, and returns a warning for
/// each kind of problem seen. Units that had failed `before` the switch do not count.
pub async fn wait(
    shell: &Shell<'_>,
    operation: &Operation,
    before: &Units,
    suspects: Suspects,
) -> Result<Vec<String>, Outcome> {
    let not_reloaded = &suspects.not_reloaded - before;
    if !not_reloaded.is_empty() {
        let detail = format!("units failed to reload in the switch: {}", list(&not_reloaded));
        return Err(failure(shell, detail, &not_reloaded).await);
    }
    let last_moment = shell.deadline(operation).saturating_sub(VERDICT_TIME);
    let heal_by = (uptime() + operation.fail_after).min(last_moment);
    let steady_by = (heal_by + STEADY_FOR).min(last_moment);
    let tolerates = |units: &Units| units.len() <= operation.tolerated_units as usize;
    let mut watch = RecoveryMonitor {
        ever_failed: suspects.failed,
        not_started: suspects.not_started,
        ..RecoveryMonitor::default()
    };
    loop {
        watch.observe(shell.settings, before).await.map_err(|detail| shell.failed(detail))?;
        let new = &watch.suspects() - before;
        let broken = watch.not_well_for(&new, Duration::ZERO);
        let unproven = watch.not_well_for(&new, STEADY_FOR);
        if tolerates(&unproven) {
            let kinds = [
                (
                    "failed before the switch",
                    &(&watch.suspects() | &suspects.not_reloaded) & before,
                ),
                ("failed in the switch and recovered", &new - &unproven),
                ("failed in the switch", unproven),
            ];
            let kinds = kinds.into_iter().filter(|(_, units)| !units.is_empty());
            return Ok(kinds.map(|(kind, units)| format!("{kind}: {}", list(&units))).collect());
        }
        if uptime() >= steady_by || (uptime() >= heal_by && !tolerates(&broken)) {
            let detail = format!("units failed in the switch: {}", list(&unproven));
            return Err(failure(shell, detail, &unproven).await);
        }
        sleep(POLL).await;
    }
}

impl RecoveryMonitor {
    fn suspects(&self) -> Units {
        &self.ever_failed | &self.not_started
    }

    async fn observe(&mut self, settings: &Settings, excused: &Units) -> Result<(), Text> {
        let failed = units::failed(settings).await?;
        self.ever_failed.extend(failed.iter().cloned());
        let mut earlier = std::mem::take(&mut self.well);
        for unit in &(&self.suspects() - excused) - &failed {
            let status = units::status(settings, &unit).await?;
            // A failed unit that is now inactive has been run again, and has ended well.
            let has_ended_well = self.ever_failed.contains(&unit) && !status.is_unsettled();
            if status.is_active() || has_ended_well {
                let unchanged = earlier.remove(&unit).filter(|(old, _)| *old == status);
                self.well.insert(unit, unchanged.unwrap_or((status, uptime())));
            }
        }
        Ok(())
    }

    fn not_well_for(&self, units: &Units, time: Duration) -> Units {
        let is_well =
            |unit| self.well.get(unit).is_some_and(|(_, since)| *since + time <= uptime());
        units.iter().filter(|unit| !is_well(*unit)).cloned().collect()
    }
}

/// A failure whose output is the end of the switch's output, then of the units' journals.
async fn failure(shell: &Shell<'_>, detail: String, units: &Units) -> Outcome {
    let mut output = String::from_utf8_lossy(&shell.output_tail()).into_owned();
    let share = process::TAIL_BYTES / units.len().clamp(1, JOURNALS);
    for unit in units.iter().take(JOURNALS) {
        let journal = units::journal(shell.settings, unit, VERDICT_TIME / 4).await;
        let journal = journal.unwrap_or_else(|problem| format!("cannot be read: {problem}"));
        let end = process::tail(journal.trim_end().as_bytes(), share);
        let _ = write!(output, "\nThe journal of {unit}:\n{end}\n");
    }
    Outcome::Failed { detail: detail.into(), output: process::tail_text(output.as_bytes()) }
}
