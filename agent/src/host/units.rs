//! Failed systemd units. Only those count that were not failed before the switch.

use std::{collections::BTreeSet, path::PathBuf};

use nixfleet_agent_machine::{Job, Outcome};
use nixfleet_proto::{Closure, Text};

use super::{QUERY_LIMIT, Settings};
use crate::{files, process::capture};

/// Holds, for each closure, the units that were failed before the switch to it.
const FOLDER: &str = "failed-before";

pub type Units = BTreeSet<String>;

/// A unit that fails and restarts for ever is never `failed`, so those between two tries count.
pub async fn failed(settings: &Settings) -> Result<Units, Text> {
    if !settings.has_systemd() {
        return Ok(Units::new());
    }
    let list = ["list-units", "--state=failed,auto-restart", "--plain", "--no-legend", "--full"];
    let lines =
        capture(&mut settings.system_tool("systemctl", &list), QUERY_LIMIT).await?.success()?;
    Ok(lines.lines().filter_map(|line| line.split_whitespace().next()).map(String::from).collect())
}

/// The units that are failed as a switch begins. If that is unknown, none is excused.
pub async fn note_before(settings: &Settings, job: &Job) -> Units {
    let units = failed(settings).await.unwrap_or_default();
    // On the way back, what the bad closure broke is no excuse for the good one.
    if settings.has_systemd() && !(job.restores && file(settings, &job.closure).exists()) {
        let _ = remember(settings, &job.closure, &units);
    }
    units
}

/// Reads the units that are failed just after a switch.
pub fn judge(before: &Units, after: &Units, job: &Job) -> Result<Outcome, Text> {
    let new = list(after.difference(before));
    if after.difference(before).count() > job.tolerated_units as usize {
        return Err(format!("units failed in the switch: {new}").into());
    }
    let old = list(after.intersection(before));
    let notes = [("failed before the switch", old), ("failed in the switch", new)].into_iter();
    let notes = notes.filter(|(_, units)| !units.is_empty());
    let notes: Vec<_> = notes.map(|(when, units)| format!("{when}: {units}")).collect();
    Ok(Outcome::Done { warning: (!notes.is_empty()).then(|| notes.join("; ").into()) })
}

pub async fn check(settings: &Settings, closure: &Closure, max: u32) -> Result<(), Text> {
    let now = failed(settings).await?;
    let Some(before) = files::read_json::<Units>(&file(settings, closure)).map_err(Text::new)?
    else {
        // The host ran the closure before the agent came, so the count begins here.
        return remember(settings, closure, &now).map_err(Text::new);
    };
    match now.difference(&before).count() > max as usize {
        true => Err(list(now.difference(&before)).into()),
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

fn list<'a>(units: impl Iterator<Item = &'a String>) -> String {
    units.map(String::as_str).collect::<Vec<_>>().join(", ")
}
