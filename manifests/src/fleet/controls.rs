//! Compliance controls: static ones judged on a host's facts, runtime ones run as probes.

use std::collections::BTreeMap;

use nixfleet_proto::{
    ChannelName, Text,
    fleet::{Channel, ComplianceMode, Control, ControlType, FleetFile, HealthCheck},
    plan::Violation,
    probe::ProbeMode,
};
use serde_json::Value;

use super::{Member, probes};
use crate::{
    canonical::to_canonical,
    document::{Problems, at},
};

/// Starts the name of a control's probe.
pub(super) const PROBE_PREFIX: &str = "control:";

/// The controls that apply in a channel.
pub(super) fn of<'a>(
    file: &'a FleetFile,
    channel: &'a Channel,
) -> impl Iterator<Item = (&'a String, &'a Control)> {
    let compliance = &channel.compliance;
    file.controls.iter().filter(|(_, control)| {
        compliance.mode != ComplianceMode::Disabled
            && !control.frameworks.is_disjoint(&compliance.frameworks)
    })
}

fn blocks(channel: &Channel, control: &Control) -> bool {
    control.required && channel.compliance.mode == ComplianceMode::Enforce
}

pub(super) fn probes<'a>(
    file: &'a FleetFile,
    channel: &'a Channel,
) -> impl Iterator<Item = (String, &'a HealthCheck, ProbeMode)> {
    of(file, channel).filter_map(|(name, control)| {
        let check = control.probe.as_ref()?;
        let mode = match check.mode {
            ProbeMode::Enforce if !blocks(channel, control) => ProbeMode::Observe,
            mode => mode,
        };
        Some((format!("{PROBE_PREFIX}{name}"), check, mode))
    })
}

/// A fact that is missing fails its control, unless the host's build may yet supply it.
pub(super) fn violations(file: &FleetFile, name: &ChannelName, hosts: &[Member]) -> Vec<Violation> {
    let channel = &file.channels[name];
    let mut violations = Vec::new();
    for (id, control) in of(file, channel) {
        let (Some(fact), Some(wanted)) = (&control.fact, &control.equals) else { continue };
        for member in hosts {
            let host = &file.hosts[&member.name];
            let detail = match look_up(&host.facts, fact) {
                Some(found) if found == wanted => continue,
                Some(found) if to_canonical(found) == to_canonical(wanted) => continue,
                Some(found) => format!("{fact} is {found}, not {wanted}"),
                None if host.closure_hash.is_none() => continue,
                None => format!("{fact} is missing, and must be {wanted}"),
            };
            violations.push(Violation {
                host: member.name.clone(),
                control: Text::new(id),
                detail: Text::new(detail),
                blocking: blocks(channel, control),
            });
        }
    }
    violations
}

/// `"a.b" = 1` is one key, and `a.b = 1` a table in a table. Users mean the same by both.
fn look_up<'a>(facts: &'a BTreeMap<String, Value>, fact: &str) -> Option<&'a Value> {
    facts.get(fact).or_else(|| {
        let mut keys = fact.split('.');
        let top = facts.get(keys.next()?)?;
        keys.try_fold(top, |table, key| table.get(key))
    })
}

pub(super) fn validate(name: &str, control: &Control, problems: &mut Problems) {
    let path = at!["controls", name];
    let keys = [
        ("fact", control.fact.is_some(), ControlType::Runtime),
        ("equals", control.equals.is_some(), ControlType::Runtime),
        ("probe", control.probe.is_some(), ControlType::Static),
    ];
    let kind = format!("{:?}", control.kind).to_lowercase();
    for (key, given, unused_by) in keys {
        if given && control.kind == unused_by {
            let message = format!("a control of type `{kind}` never checks this; use type `both`");
            problems.error(at![path => key], message);
        } else if !given && control.kind != unused_by {
            problems.error(path.clone(), format!("a control of type `{kind}` needs `{key}`"));
        }
    }
    if let Some(check) = &control.probe {
        probes::validate(&at![path => "probe"], check, problems);
    }
}
