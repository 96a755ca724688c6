//! Health probes, as a host's signed leaf holds them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// One probe, with every default filled in. Disabled probes never reach a leaf.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Probe {
    pub name: String,
    #[serde(flatten)]
    pub check: Check,
    pub interval_seconds: u32,
    pub timeout_seconds: u32,
    pub mode: ProbeMode,
}

/// What a probe does.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase", rename_all_fields = "camelCase")]
pub enum Check {
    /// Passes if a GET of `url` answers with this status.
    Http { url: String, expect_status: u16 },
    /// Passes if a connection opens.
    Tcp { host: String, port: u16 },
    /// Passes if the program exits with 0. No shell is involved.
    Exec { command: Vec<String> },
}

/// What a probe's failure means.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ProbeMode {
    /// It fails the host.
    #[default]
    Enforce,
    /// It is only reported.
    Observe,
    /// The probe is not run.
    Disabled,
}
