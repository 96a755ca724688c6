//! Actions and groups, as a release holds them.

use std::{collections::BTreeMap, fmt, str::FromStr};

use regex_lite::{Regex, RegexBuilder};
use serde::{Deserialize, Serialize};

use super::{ActionName, ArgName, GroupName, Target};
use crate::{HostName, NameError, Selector, Text, serde_as_string};

/// What a release allows, and the names that it gives to sets of hosts.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Catalog {
    pub actions: BTreeMap<ActionName, Declared>,
    pub groups: BTreeMap<GroupName, Group>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Declared {
    pub recipe: Recipe,
    /// The hosts whose leaves hold the recipe.
    pub selector: Selector,
    pub description: Option<Text>,
}

/// A named set of hosts: those that match `target` when a request is made, and those `pinned`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Group {
    /// Such as `tags=web,prod`. It cannot name another group.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub target: Option<Target>,
    /// Hosts that are in the group whether or not they match.
    pub pinned: Vec<HostName>,
}

/// An action, as CI signs it into a host's leaf.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Recipe {
    pub command: Vec<String>,
    pub args: BTreeMap<ArgName, Pattern>,
    pub mutating: bool,
    pub fan_out: bool,
}

impl Recipe {
    pub const MAX_ARG_BYTES: usize = 4096;

    /// The program and its arguments, or what is wrong with `given`.
    ///
    /// A value is never split, and never searched for placeholders itself.
    pub fn argv(&self, given: &BTreeMap<ArgName, String>) -> Result<Vec<String>, String> {
        if let Some(name) = given.keys().find(|name| !self.args.contains_key(*name)) {
            let known: Vec<_> = self.args.keys().map(|name| format!("`{name}`")).collect();
            let known = if known.is_empty() { "none".to_owned() } else { known.join(", ") };
            return Err(format!("the action has no argument `{name}`; it takes {known}"));
        }
        for (name, pattern) in &self.args {
            let Some(value) = given.get(name) else {
                return Err(format!("the argument `{name}` is missing; add --arg {name}=VALUE"));
            };
            if value.len() > Self::MAX_ARG_BYTES || value.contains('\0') {
                let most = Self::MAX_ARG_BYTES;
                return Err(format!("the argument `{name}` is over {most} bytes, or holds a NUL"));
            }
            if !pattern.matches(value) {
                let shown: String = value.chars().take(80).collect();
                return Err(format!("the argument `{name}` must match `{pattern}`, not {shown:?}"));
            }
        }
        let mut words = self.command.iter();
        let program = words.next().ok_or("the action has no command")?;
        Ok([program.clone()].into_iter().chain(words.map(|word| fill(word, given))).collect())
    }
}

/// Braces that name no argument stay as they are, as in `awk '{print}'`.
fn fill(word: &str, values: &BTreeMap<ArgName, String>) -> String {
    let mut parts = word.split('{');
    let mut filled = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        match part.split_once('}').and_then(|(name, rest)| Some((values.get(name)?, rest))) {
            Some((value, rest)) => filled.extend([value, rest]),
            None => filled.extend(["{", part]),
        }
    }
    filled
}

/// A regular expression that a whole value must match.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pattern(String);

impl Pattern {
    const MAX_BYTES: usize = 1024;
    const MAX_COMPILED_BYTES: usize = 256 << 10;

    fn compile(text: &str) -> Result<Regex, regex_lite::Error> {
        let build =
            |text: &str| RegexBuilder::new(text).size_limit(Self::MAX_COMPILED_BYTES).build();
        // Compile the bare pattern first, so that `a)|(b` cannot break out of the anchors.
        build(text).and_then(|_| build(&format!(r"\A(?:{text})\z")))
    }

    pub fn matches(&self, value: &str) -> bool {
        Self::compile(&self.0).is_ok_and(|regex| regex.is_match(value))
    }

    /// Why the pattern is invalid, if it is. Patterns are compiled only when used, so one from a
    /// newer nixfleet breaks only its own action and not the whole leaf.
    #[doc(hidden)]
    pub fn flaw(&self) -> Option<String> {
        Self::compile(&self.0).err().map(|error| error.to_string())
    }
}

impl FromStr for Pattern {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        match text.len() <= Self::MAX_BYTES {
            true => Ok(Self(text.to_owned())),
            false => Err(NameError::new(
                "pattern",
                text,
                format!("use at most {} bytes", Self::MAX_BYTES),
            )),
        }
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

serde_as_string!(Pattern);

#[cfg(test)]
mod tests {
    use super::*;

    fn argv(pattern: &str, value: &str) -> Result<Vec<String>, String> {
        let recipe = Recipe {
            command: ["{a}", "--a={a}{b}", "{print} {{a}} {"].map(String::from).into(),
            args: [("a", pattern), ("b", "B")]
                .map(|(name, pattern)| (name.parse().unwrap(), pattern.parse().unwrap()))
                .into(),
            mutating: true,
            fan_out: true,
        };
        let given = [("a", value), ("b", "B")].map(|(k, v)| (k.parse().unwrap(), v.to_owned()));
        recipe.argv(&given.into())
    }

    #[test]
    fn an_argument_fills_its_placeholders_once_and_never_the_program() {
        assert_eq!(argv(".*", "x {b}").unwrap(), ["{a}", "--a=x {b}B", "{print} {x {b}} {"]);
    }

    #[test]
    fn a_pattern_must_match_the_whole_value() {
        assert!(argv("a|b", "b").is_ok());
        for (pattern, value) in [
            ("a|b", "ab"),
            ("a", "a\n"),
            ("(?m)^a$", "a\nb"),
            ("a)|(b", "ax"),
            ("(?s).*", "a\0"),
            ("a*", &"a".repeat(Recipe::MAX_ARG_BYTES + 1)),
        ] {
            assert!(argv(pattern, value).is_err(), "{pattern}");
        }
    }
}
