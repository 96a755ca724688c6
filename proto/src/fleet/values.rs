//! Values that only a fleet file holds.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, de::Error};

use crate::{ChannelRef, Closure, NameError, serde_as_string, time::Timestamp};

/// A git branch, tag or commit.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct GitRef {
    name: String,
    label: ChannelRef,
}

impl GitRef {
    pub fn as_str(&self) -> &str {
        &self.name
    }

    /// As it stands in a rollout's ID: with `-` for each `/`.
    pub fn label(&self) -> &ChannelRef {
        &self.label
    }
}

impl FromStr for GitRef {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let rule = "use 1 to 128 letters, digits and `-_.+/`, starting with a letter or digit";
        let label = text.replace('/', "-").parse();
        let label = label.map_err(|_| NameError::new("git ref", text, rule))?;
        Ok(Self { name: text.to_owned(), label })
    }
}

impl fmt::Display for GitRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.name)
    }
}

serde_as_string!(GitRef);

/// An instant, written as in RFC 3339.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub Timestamp);

impl FromStr for Moment {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let rule = "give a date, a time and an offset, such as 2027-01-31T18:00:00Z";
        text.parse().map(Self).map_err(|_| NameError::new("time", text, rule))
    }
}

impl fmt::Display for Moment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

serde_as_string!(Moment);

/// Reads a closure's name, or a whole store path.
pub fn parse_closure(text: &str) -> Result<Closure, NameError> {
    let text = text.trim();
    if !text.starts_with('/') {
        return text.parse();
    }
    let name = text.trim_end_matches('/').rsplit('/').next().unwrap_or_default();
    match name.split_once('-') {
        Some((hash, _)) if hash.len() == 32 => name.parse(),
        _ => Err(NameError::new("store path", text, "write it as /nix/store/<hash>-<name>")),
    }
}

pub(super) fn closure<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Closure>, D::Error> {
    let text = Option::<String>::deserialize(input)?;
    text.as_deref().map(parse_closure).transpose().map_err(D::Error::custom)
}
