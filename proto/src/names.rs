//! Names, checked once where they enter. Each is safe in a file name and as a program's argument.

use std::{borrow::Borrow, fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::serde_as_string;

/// Text that is not a valid name of its kind.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{given:?} is not a valid {kind}: {rule}")]
pub struct NameError {
    kind: &'static str,
    given: String,
    rule: String,
}

impl NameError {
    pub(crate) fn new(kind: &'static str, given: &str, rule: impl Into<String>) -> Self {
        Self { kind, given: given.chars().take(80).collect(), rule: rule.into() }
    }
}

fn check(kind: &'static str, text: &str, marks: &str, longest: usize) -> Result<(), NameError> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || marks.contains(c);
    let rule = if text.is_empty() || text.len() > longest {
        format!("use 1 to {longest} characters")
    } else if !text.chars().all(allowed) {
        format!("use only letters, digits and `{marks}`")
    } else if text.starts_with(['-', '.']) {
        "do not start it with `-` or `.`".to_owned()
    } else {
        return Ok(());
    };
    Err(NameError::new(kind, text, rule))
}

macro_rules! name {
    ($(#[$doc:meta])* $type:ident, $kind:literal, $marks:literal, $longest:literal) => {
        $(#[$doc])*
        #[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $type(Arc<str>);

        impl $type {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $type {
            type Err = NameError;

            fn from_str(text: &str) -> Result<Self, NameError> {
                check($kind, text, $marks, $longest).map(|()| Self(text.into()))
            }
        }

        impl Borrow<str> for $type {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }

        impl fmt::Debug for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        serde_as_string!($type);
    };
}

name!(
    /// Tells apart fleets that share a bus.
    FleetName, "fleet name", "-_", 64
);
name!(
    /// A machine. It may hold dots, so it must be encoded before it goes into a subject.
    HostName, "host name", "-_.", 253
);
name!(
    /// A set of hosts that move from ref to ref together.
    ChannelName, "channel name", "-_.", 64
);
name!(
    /// What a channel follows: a git commit, a tag, or any other label.
    ChannelRef, "ref", "-_.+", 128
);
name!(
    /// A person or program that may sign commands.
    OperatorName, "operator name", "-_.@", 128
);
name!(
    /// What a host runs: a store path's base name, or an ID for the `command` backend.
    Closure, "closure", "._+:=@-", 255
);

name!(
    /// A command that the fleet file declares.
    ActionName, "action name", "-_.", 64
);
name!(
    /// A value that an operator gives to an action.
    ArgName, "argument name", "-_", 64
);
name!(
    /// A set of hosts that the fleet file names.
    GroupName, "group name", "-_.", 64
);
name!(
    /// The name of something that a host says of itself.
    LabelKey, "label name", "-_./", 63
);
name!(
    /// What a host says under a label.
    LabelValue, "label value", "-_./:+@", 63
);

impl Default for FleetName {
    fn default() -> Self {
        Self("default".into())
    }
}

/// `channel@ref`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RolloutId {
    pub channel: ChannelName,
    pub channel_ref: ChannelRef,
}

impl FromStr for RolloutId {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let (channel, channel_ref) = text
            .split_once('@')
            .ok_or_else(|| NameError::new("rollout ID", text, "write it as `channel@ref`"))?;
        Ok(Self { channel: channel.parse()?, channel_ref: channel_ref.parse()? })
    }
}

impl fmt::Display for RolloutId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.channel, self.channel_ref)
    }
}

serde_as_string!(RolloutId);

/// One rollout. The same ID can be rolled out again, so attempts count from 1.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Attempt {
    pub id: RolloutId,
    pub number: u32,
}

impl fmt::Display for Attempt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.number {
            1 => self.id.fmt(f),
            number => write!(f, "{} (attempt {number})", self.id),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn host_names_may_hold_dots_and_capitals_but_no_path_subject_or_flag() {
        for good in ["web.01.example.com", "Web-01", "a_b"] {
            assert_eq!(good.parse::<HostName>().unwrap().as_str(), good);
        }
        for bad in ["site/db", "", "a b", "*", "a>", "-rf", "..", "é", &"a".repeat(254)] {
            assert!(bad.parse::<HostName>().is_err(), "{bad}");
        }
    }

    #[test]
    fn a_bad_name_is_shown_escaped_with_its_rule() {
        let error = "a\x1b[2J".parse::<HostName>().unwrap_err().to_string();
        assert_eq!(
            error,
            r#""a\u{1b}[2J" is not a valid host name: use only letters, digits and `-_.`"#
        );
    }

    #[test]
    fn a_rollout_id_has_exactly_one_at_sign() {
        assert_eq!("stable@v1.2".parse::<RolloutId>().unwrap().to_string(), "stable@v1.2");
        for bad in ["stable", "stable@", "@v1", "a@b@c"] {
            assert!(bad.parse::<RolloutId>().is_err(), "{bad}");
        }
    }
}
