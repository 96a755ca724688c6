//! Tracks failed systemd units. A unit counts only if it had not failed before the switch.

use std::{collections::BTreeSet, path::PathBuf, time::Duration};

use nixfleet_agent_machine::Operation;
use nixfleet_proto::{Closure, Text};

use super::{QUERY_LIMIT, Settings};
use crate::{files, process::capture};

/// Holds, for each closure, the units that were failed before the switch to it.
const FOLDER: &str = "failed-before";

pub type Units = BTreeSet<String>;

/// What a unit is doing. It differs after each restart.
#[derive(PartialEq, Eq)]
pub struct Status {
    state: String,
    invocation: String,
    /// The unit is waiting to restart after a successful run.
    is_between_runs: bool,
}

impl Status {
    pub fn is_active(&self) -> bool {
        self.state == "active"
    }

    /// Whether it is neither running nor at rest after a success.
    pub fn is_unsettled(&self) -> bool {
        matches!(self.state.as_str(), "activating" | "deactivating" | "failed")
    }
}

/// The failed units, including those in a restart loop, which systemd never marks `failed`.
pub async fn failed(settings: &Settings) -> Result<Units, Text> {
    if !settings.has_systemd() {
        return Ok(Units::new());
    }
    let list = ["list-units", "--state=failed,auto-restart", "--plain", "--no-legend", "--full"];
    let lines =
        capture(&mut settings.system_tool("systemctl", &list), QUERY_LIMIT).await?.success()?;
    let mut units = Units::new();
    for line in lines.lines() {
        let columns: Vec<_> = line.split_whitespace().collect();
        let [unit, ..] = columns[..] else { continue };
        if columns.get(3) != Some(&"auto-restart") || !status(settings, unit).await?.is_between_runs
        {
            units.insert(unit.to_owned());
        }
    }
    Ok(units)
}

/// The units that are failed as a switch begins. If that is unknown, none is excused.
pub async fn note_before(settings: &Settings, operation: &Operation) -> Units {
    let units = failed(settings).await.unwrap_or_default();
    // A revert keeps the old list, so that units broken by the bad closure are not excused.
    if settings.has_systemd()
        && !(operation.restores && file(settings, &operation.closure).exists())
    {
        let _ = remember(settings, &operation.closure, &units);
    }
    units
}

pub async fn status(settings: &Settings, unit: &str) -> Result<Status, Text> {
    let show = ["show", "--property=ActiveState,SubState,InvocationID,Result", "--", unit];
    let ended = capture(&mut settings.system_tool("systemctl", &show), QUERY_LIMIT).await?;
    let printed = ended.success()?;
    let value = |key| printed.lines().find_map(|line| line.strip_prefix(key)).unwrap_or_default();
    Ok(Status {
        state: value("ActiveState=").into(),
        invocation: value("InvocationID=").into(),
        is_between_runs: value("SubState=") == "auto-restart" && value("Result=") == "success",
    })
}

/// The last lines that a unit has logged in this boot.
pub async fn journal(settings: &Settings, unit: &str, limit: Duration) -> Result<String, Text> {
    let unit = format!("--unit={unit}");
    let last = ["--boot", "--lines=20", "--no-pager", "--no-hostname", "--quiet", &unit];
    capture(&mut settings.system_tool("journalctl", &last), limit).await?.success()
}

pub async fn check(settings: &Settings, closure: &Closure, max: u32) -> Result<(), Text> {
    let now = failed(settings).await?;
    let Some(before) = files::read_json::<Units>(&file(settings, closure)).map_err(Text::new)?
    else {
        // The host ran the closure before the agent came, so the count begins here.
        return remember(settings, closure, &now).map_err(Text::new);
    };
    let new = &now - &before;
    match new.len() > max as usize {
        true => Err(list(&new).into()),
        false => Ok(()),
    }
}

pub fn keep(settings: &Settings, closures: &[Closure]) {
    files::remove_others(&settings.state_dir.join(FOLDER), closures);
}

fn remember(settings: &Settings, closure: &Closure, units: &Units) -> Result<(), crate::Error> {
    files::create_private_dir(&settings.state_dir.join(FOLDER))?;
    files::write_json(&file(settings, closure), units)
}

fn file(settings: &Settings, closure: &Closure) -> PathBuf {
    settings.state_dir.join(FOLDER).join(closure.as_str())
}

pub fn list(units: &Units) -> String {
    units.iter().map(String::as_str).collect::<Vec<_>>().join(", ")
}
