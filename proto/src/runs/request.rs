//! What an operator signs to start a run or a job.

use std::{collections::BTreeMap, fmt, num::NonZeroU32, str::FromStr, sync::OnceLock};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{ActionName, ArgName, Target};
use crate::{
    Digest, HostName, NameError,
    merkle::{self, Tree},
    serde_as_string,
};

/// Names a run or a job: the start of the nonce of the command that asked for it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RunId([u8; 6]);

impl RunId {
    pub fn of(nonce: Digest) -> Self {
        Self(*nonce.as_bytes().first_chunk().expect("a digest is longer"))
    }
}

impl FromStr for RunId {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let mut bytes = [0; 6];
        hex::decode_to_slice(text, &mut bytes)
            .map_err(|_| NameError::new("ID of a run or job", text, "use 12 hex digits"))?;
        Ok(Self(bytes))
    }
}

impl fmt::Display for RunId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl fmt::Debug for RunId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

serde_as_string!(RunId);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Request {
    pub action: ActionName,
    pub args: BTreeMap<ArgName, String>,
    pub target: Target,
    /// The hosts that the target resolved to. No other host obeys the request.
    pub hosts: HostSet,
    /// Limits the whole run or job, waits included. The request expires this long after its command
    /// does.
    pub deadline_seconds: u32,
    pub terms: Terms,
    /// Set for `host reboot`, which agents do by themselves. `action` is then only a label.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reboot: Option<RebootTerms>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RebootTerms {
    /// Only the hosts on which something waits for a reboot.
    pub pending: bool,
    /// How long each host has to be back, with its probes passing.
    pub timeout_seconds: u32,
}

impl Request {
    pub const MAX_DEADLINE_SECONDS: u32 = 7 * 86400;

    /// A run that reboots `hosts`, and starts no more of them once one has failed.
    pub fn reboot(
        target: Target,
        hosts: HostSet,
        terms: RebootTerms,
        max_concurrency: Option<NonZeroU32>,
        deadline_seconds: u32,
    ) -> Self {
        let on_error = OnError::StopAfter(NonZeroU32::MIN);
        Self {
            action: "reboot".parse().expect("it is a valid name"),
            args: BTreeMap::new(),
            target,
            hosts,
            deadline_seconds,
            terms: Terms::Run(RunTerms {
                mode: Mode::Parallel,
                max_concurrency,
                on_error,
                require_min: 1,
            }),
            reboot: Some(terms),
        }
    }

    pub fn job(&self) -> Option<JobTerms> {
        match self.terms {
            Terms::Job(terms) => Some(terms),
            Terms::Run(_) => None,
        }
    }

    /// How often one signed command may have it started on one host.
    pub fn tries(&self) -> u32 {
        self.job().map_or(1, |job| job.retries.saturating_add(1))
    }
}

/// The words of the command line that asks for it, without its terms.
impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(reboot) = self.reboot {
            let pending = if reboot.pending { " --pending" } else { "" };
            return write!(f, "host reboot --target {}{pending}", quoted(&self.target.to_string()));
        }
        let verb = if self.job().is_some() { "job submit" } else { "run" };
        write!(f, "{verb} {} --target {}", self.action, quoted(&self.target.to_string()))?;
        let mut args = self.args.iter();
        args.try_for_each(|(name, value)| write!(f, " --arg {name}={}", quoted(value)))
    }
}

fn quoted(word: &str) -> String {
    match word.chars().all(|c| c.is_ascii_alphanumeric() || "-_.,:=/@+".contains(c)) {
        true => word.to_owned(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Terms {
    Run(RunTerms),
    Job(JobTerms),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RunTerms {
    pub mode: Mode,
    pub max_concurrency: Option<NonZeroU32>,
    pub on_error: OnError,
    /// It is refused if fewer hosts than this can take part.
    pub require_min: u32,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct JobTerms {
    pub priority: Priority,
    pub retries: u32,
}

impl JobTerms {
    pub const MAX_RETRIES: u32 = 20;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Parallel,
    Sequential,
    /// In batches of so many. One starts when the last has ended.
    Rolling(NonZeroU32),
}

impl FromStr for Mode {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let rule = "use `parallel`, `sequential`, or `rolling=N` with N at least 1";
        match text {
            "parallel" => Ok(Self::Parallel),
            "sequential" => Ok(Self::Sequential),
            _ => {
                count("rolling=", text).map(Self::Rolling).ok_or(NameError::new("mode", text, rule))
            }
        }
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Parallel => f.write_str("parallel"),
            Self::Sequential => f.write_str("sequential"),
            Self::Rolling(size) => write!(f, "rolling={size}"),
        }
    }
}

serde_as_string!(Mode);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OnError {
    /// The first failure also stops what is running.
    FailFast,
    Continue,
    /// After so many failures no more hosts start.
    StopAfter(NonZeroU32),
}

impl FromStr for OnError {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let rule = "use `fail-fast`, `continue`, or `stop-after=N` with N at least 1";
        match text {
            "fail-fast" => Ok(Self::FailFast),
            "continue" => Ok(Self::Continue),
            _ => (count("stop-after=", text).map(Self::StopAfter)).ok_or(NameError::new(
                "failure policy",
                text,
                rule,
            )),
        }
    }
}

impl fmt::Display for OnError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::FailFast => f.write_str("fail-fast"),
            Self::Continue => f.write_str("continue"),
            Self::StopAfter(failures) => write!(f, "stop-after={failures}"),
        }
    }
}

serde_as_string!(OnError);

fn count(prefix: &str, text: &str) -> Option<NonZeroU32> {
    text.strip_prefix(prefix)?.parse().ok()
}

/// The most pressing sorts first.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    Urgent,
    High,
    #[default]
    Normal,
    Low,
}

impl FromStr for Priority {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let mut all = [Self::Urgent, Self::High, Self::Normal, Self::Low].into_iter();
        all.find(|priority| priority.to_string() == text).ok_or(NameError::new(
            "priority",
            text,
            "use `urgent`, `high`, `normal` or `low`",
        ))
    }
}

impl fmt::Display for Priority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Urgent => "urgent",
            Self::High => "high",
            Self::Normal => "normal",
            Self::Low => "low",
        })
    }
}

serde_as_string!(Priority);

/// Commits to any number of hosts in a few bytes: a Merkle root over their sorted names.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct HostSet {
    pub root: Digest,
    pub count: u32,
}

impl HostSet {
    pub fn holds(&self, host: &HostName, index: u32, path: &[Digest]) -> bool {
        let leaf = merkle::leaf_hash(host.as_str().as_bytes());
        merkle::root_from_path(leaf, index, self.count, path) == Some(self.root)
    }
}

/// The hosts behind a [`HostSet`].
#[derive(Debug, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Roster {
    hosts: Vec<HostName>,
    #[serde(skip)]
    tree: OnceLock<Tree>,
}

impl Roster {
    pub fn new(mut hosts: Vec<HostName>) -> Self {
        hosts.sort();
        hosts.dedup();
        Self { hosts, tree: OnceLock::new() }
    }

    /// By name.
    pub fn hosts(&self) -> &[HostName] {
        &self.hosts
    }

    pub fn set(&self) -> HostSet {
        HostSet { root: self.tree().root(), count: self.hosts.len() as u32 }
    }

    /// The host's index and Merkle path, for [`HostSet::holds`].
    pub fn path(&self, host: &HostName) -> Option<(u32, Vec<Digest>)> {
        let index = self.hosts.binary_search(host).ok()?;
        Some((index as u32, self.tree().path(index)))
    }

    fn tree(&self) -> &Tree {
        let leaves = self.hosts.iter().map(|host| merkle::leaf_hash(host.as_str().as_bytes()));
        self.tree.get_or_init(|| Tree::new(leaves.collect()))
    }
}

impl PartialEq for Roster {
    fn eq(&self, other: &Self) -> bool {
        self.hosts == other.hosts
    }
}

impl Eq for Roster {}
