//! NixOS: what a host runs, a live switch, and what the result of that switch means.

pub mod boot;
mod generations;
mod loader;
mod menu;
mod reboot;
mod specialisation;
mod switch_log;

use nixfleet_agent_machine::{Operation, Outcome};
use nixfleet_proto::{Closure, Text};

use self::{specialisation::Choice, switch_log::SwitchLog};
use super::{
    Settings,
    healing::{self, Suspects},
    nix,
    shell::Shell,
    units::Units,
};
use crate::process::{self, Ended};

const UNITS_FAILED: i32 = 4;
const NEEDS_REBOOT: i32 = 100;

/// The closure that the host runs, and the parts of it that wait for a reboot.
pub fn observe(settings: &Settings) -> Result<(Option<Closure>, Option<Text>), Text> {
    let Some(system) = nix::current(settings)? else { return Ok((None, None)) };
    let pending = reboot::unbooted_parts(settings, &system);
    let pending = (!pending.is_empty()).then(|| pending.join(", ").into());
    Ok((Some(specialisation::closure_of(settings, system)), pending))
}

pub async fn switch(
    shell: &Shell<'_>,
    operation: &Operation,
    before: &Units,
) -> Result<Outcome, Outcome> {
    let settings = shell.settings;
    let running = nix::current(settings).ok().flatten();
    let choice = Choice::new(settings, running.as_ref(), operation);
    let blockers =
        reboot::blockers(settings, running.as_ref(), &choice.system, operation.leaves_reboot);
    if !blockers.is_empty() {
        return Ok(Outcome::NeedsReboot(format!("it changes {}", blockers.join(", ")).into()));
    }
    let ended = switch_to_configuration(shell, &choice.system, "test").await?;
    // While another switch holds the lock, the link may move, but not to this system.
    let now = nix::current(settings).ok().flatten();
    let untouched = now == running || now.as_ref() != Some(&choice.system);
    if untouched && ended.status.code() == Some(NEEDS_REBOOT) {
        return Ok(Outcome::NeedsReboot(ended.failure()));
    }
    if untouched && lost_the_lock(&ended) {
        return Ok(Outcome::Busy("another switch-to-configuration is running".into()));
    }
    choice.remember(settings);
    let mut warnings = judge(shell, operation, before, &ended).await?;
    warnings.extend(choice.warning());
    Ok(super::done(warnings))
}

/// Returns the warnings of a successful switch. The exit code shows only the last problem.
async fn judge(
    shell: &Shell<'_>,
    operation: &Operation,
    before: &Units,
    ended: &Ended,
) -> Result<Vec<String>, Outcome> {
    if ended.status.success() {
        // The program overlooks a unit that keeps failing before its main process starts.
        return healing::wait(shell, operation, before, Suspects::default()).await;
    }
    let output = shell.whole_output()?;
    let log = SwitchLog::parse(&output);
    if let Some(failure) = log.activation {
        let output = process::tail_text(&output.as_bytes()[..failure.end]);
        return Err(Outcome::Failed { detail: Text::new(failure), output });
    }
    if ended.status.code() != Some(UNITS_FAILED) {
        return Err(shell.failed(ended.failure()));
    }
    let mut warnings = healing::wait(shell, operation, before, log.suspects).await?;
    warnings.extend(log.warnings);
    if warnings.is_empty() {
        // Something failed, and nothing shows what it was.
        return Err(shell.failed(ended.failure()));
    }
    Ok(warnings)
}

async fn switch_to_configuration(
    shell: &Shell<'_>,
    system: &Closure,
    action: &str,
) -> Result<Ended, Outcome> {
    shell.run(nix::program(shell.settings, system, "bin/switch-to-configuration").arg(action)).await
}

/// Whether another switch held the lock. A logind timeout has the same exit code, so read stderr.
fn lost_the_lock(ended: &Ended) -> bool {
    !ended.status.success()
        && ended.status.code() != Some(UNITS_FAILED)
        && String::from_utf8_lossy(&ended.stderr).contains("not acquire lock")
}
