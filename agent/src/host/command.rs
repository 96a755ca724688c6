//! The `command` backend: one program, the activator, does everything.

use std::path::Path;

use nixfleet_agent_machine::{Operation, Outcome};
use nixfleet_proto::{Closure, Text};
use tokio::process::Command;

use super::{QUERY_LIMIT, Settings, shell::Shell};
use crate::process::{capture, capture_unlimited};

/// `EX_TEMPFAIL`.
const BUSY: i32 = 75;
const NEEDS_REBOOT: i32 = 100;

pub fn call(settings: &Settings, program: &Path, verb: &str, operation: &Operation) -> Command {
    let mut command = settings.command(program);
    command.args([verb, operation.closure.as_str()]);
    command
}

pub async fn current(settings: &Settings, program: &Path) -> Result<Option<Closure>, Text> {
    let printed =
        capture(settings.command(program).arg("current"), QUERY_LIMIT).await?.success()?;
    match printed.trim_start_matches('\u{feff}').trim() {
        "" => Ok(None),
        id => id.parse().map(Some).map_err(|error| {
            format!("`{} current` must print one ID or nothing: {error}", program.display()).into()
        }),
    }
}

pub async fn prepare(settings: &Settings, program: &Path, operation: &Operation) -> Outcome {
    match capture_unlimited(&mut call(settings, program, "prepare", operation), operation.limit)
        .await
    {
        Ok(ended) if ended.status.success() => Outcome::DONE,
        Ok(ended) if ended.status.code() == Some(BUSY) => Outcome::Busy(ended.failure()),
        Ok(ended) => Outcome::failed(ended.failure()),
        Err(problem) => Outcome::failed(problem),
    }
}

pub async fn activate(
    shell: &Shell<'_>,
    program: &Path,
    operation: &Operation,
) -> Result<Outcome, Outcome> {
    change(shell, program, "activate", operation).await
}

pub async fn commit(
    shell: &Shell<'_>,
    program: &Path,
    operation: &Operation,
) -> Result<Outcome, Outcome> {
    change(shell, program, "commit", operation).await
}

async fn change(
    shell: &Shell<'_>,
    program: &Path,
    verb: &str,
    operation: &Operation,
) -> Result<Outcome, Outcome> {
    let ended = shell.run(&mut call(shell.settings, program, verb, operation)).await?;
    Ok(match ended.status.code() {
        Some(0) => Outcome::DONE,
        Some(BUSY) => Outcome::Busy(ended.failure()),
        Some(NEEDS_REBOOT) => Outcome::NeedsReboot(ended.failure()),
        _ => shell.failed(ended.failure()),
    })
}
