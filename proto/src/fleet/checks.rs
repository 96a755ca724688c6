//! Health probes and compliance controls, as they are written.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::yes;
use crate::probe::{Check, Probe, ProbeMode};

/// A probe that the agent runs on its host.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct HealthCheck {
    /// Needed unless the mode is `disabled`.
    pub kind: Option<ProbeKind>,
    /// For `http`: what to GET.
    pub url: Option<String>,
    /// For `http`: the status that passes. By default, 200.
    pub expect_status: Option<u16>,
    /// For `tcp`. By default, 127.0.0.1.
    pub host: Option<String>,
    /// For `tcp`.
    pub port: Option<u16>,
    /// For `exec`: a program and its arguments. No shell is involved.
    pub command: Option<Vec<String>>,
    /// The time between runs. By default, 15.
    pub interval_seconds: Option<u32>,
    /// A run that takes longer fails. By default, 5.
    pub timeout_seconds: Option<u32>,
    /// What a failure means.
    pub mode: ProbeMode,
}

impl HealthCheck {
    /// Fills in the defaults. `None` if it is disabled, or lacks a key that its kind needs.
    #[doc(hidden)]
    pub fn to_probe(&self, name: String, mode: ProbeMode) -> Option<Probe> {
        let check = match self.kind.filter(|_| mode != ProbeMode::Disabled)? {
            ProbeKind::Http => Check::Http {
                url: self.url.clone()?,
                expect_status: self.expect_status.unwrap_or(200),
            },
            ProbeKind::Tcp => Check::Tcp {
                host: self.host.clone().unwrap_or_else(|| "127.0.0.1".to_owned()),
                port: self.port?,
            },
            ProbeKind::Exec => Check::Exec { command: self.command.clone()? },
        };
        let interval_seconds = self.interval_seconds.unwrap_or(15);
        let timeout_seconds = self.timeout_seconds.unwrap_or(5);
        Some(Probe { name, check, interval_seconds, timeout_seconds, mode })
    }
}

/// What a probe does.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ProbeKind {
    /// Passes if a GET of `url` answers with `expectStatus`.
    Http,
    /// Passes if a connection to `host` and `port` opens.
    Tcp,
    /// Passes if `command` exits with 0.
    Exec,
}

/// A rule that hosts must meet.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Control {
    /// When it is checked.
    #[serde(rename = "type")]
    pub kind: ControlType,
    /// It applies in channels that name one of these.
    pub frameworks: BTreeSet<String>,
    /// If false, a failure is only reported.
    #[serde(default = "yes")]
    pub required: bool,
    /// A key of the host's `facts`; with `release --flake`, a path in the host's `config`.
    pub fact: Option<String>,
    /// The value that the fact must have.
    pub equals: Option<serde_json::Value>,
    /// The check on the running host.
    pub probe: Option<HealthCheck>,
    /// For people.
    pub description: Option<String>,
}

/// When a control is checked.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ControlType {
    /// Before any host is changed, by `fact` and `equals`.
    Static,
    /// On the running host, by `probe`.
    Runtime,
    /// At both times.
    Both,
}

/// The controls that a channel's hosts must meet.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Compliance {
    /// Every control of these frameworks applies.
    pub frameworks: BTreeSet<String>,
    /// What a failure means.
    pub mode: ComplianceMode,
}

/// What a failed control means.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ComplianceMode {
    /// A required control that fails stops the rollout.
    #[default]
    Enforce,
    /// Failures are only reported.
    Permissive,
    /// Nothing is checked.
    Disabled,
}
