//! Targets: which hosts a request means.

use std::{collections::BTreeMap, fmt, str::FromStr};

use super::{ActionName, GroupName, LabelKey, LabelValue};
use crate::{ChannelName, HostName, NameError, serde_as_string};

/// What a host says of itself. Unlike tags, nobody else has signed these.
pub type Labels = BTreeMap<LabelKey, LabelValue>;

const FORMS: &str = "use `all`, `host:NAME`, `group:NAME`, `pool:NAME`, `tags=A,B`, \
    `any-tag=A,B`, `no-tag=A,B`, `label=K`, `label=K=V`, `os=`, `arch=`, `action=` or `channel=`";

/// Terms joined by spaces, all of which must hold.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Target {
    text: String,
    terms: Vec<Term>,
}

/// Where a term has a list, any item will do, except in `Tags` and `NoTag`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Term {
    All,
    Hosts(Vec<HostName>),
    Group(GroupName),
    Tags(Vec<String>),
    AnyTag(Vec<String>),
    NoTag(Vec<String>),
    /// With no values, the label need only be there.
    Label(LabelKey, Vec<LabelValue>),
    Os(Vec<LabelValue>),
    Arch(Vec<LabelValue>),
    Action(ActionName),
    Channel(Vec<ChannelName>),
}

impl Target {
    pub const MAX_BYTES: usize = 1500;

    pub fn host(name: &HostName) -> Self {
        Self { text: format!("host:{name}"), terms: vec![Term::Hosts(vec![name.clone()])] }
    }

    #[doc(hidden)]
    pub fn terms(&self) -> &[Term] {
        &self.terms
    }

    /// The host, if the target is nothing but its name.
    #[doc(hidden)]
    pub fn only_host(&self) -> Option<&HostName> {
        match &self.terms[..] {
            [Term::Hosts(names)] if names.len() == 1 => names.first(),
            _ => None,
        }
    }
}

impl FromStr for Target {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        let words: Vec<_> = text.split_whitespace().collect();
        if text.len() > Self::MAX_BYTES {
            let rule = format!("use at most {} bytes, or a group", Self::MAX_BYTES);
            return Err(NameError::new("target", text, rule));
        }
        if words.is_empty() || words.iter().any(|word| word.contains(char::is_control)) {
            return Err(NameError::new("target", text, FORMS));
        }
        let terms = words.iter().map(|word| term(word)).collect::<Result<_, _>>()?;
        Ok(Self { text: words.join(" "), terms })
    }
}

fn term(word: &str) -> Result<Term, NameError> {
    let (key, value) = word.split_at(word.find([':', '=']).map_or(word.len(), |at| at + 1));
    let tags = || match value.split(',').any(str::is_empty) {
        true => Err(NameError::new("target", word, "a tag is missing")),
        false => Ok(value.split(',').map(str::to_owned).collect()),
    };
    let platforms = || list(&value.split(',').map(usual_name).collect::<Vec<_>>().join(","));
    Ok(match key {
        "all" => Term::All,
        "host:" => Term::Hosts(list(value)?),
        "group:" => Term::Group(value.parse()?),
        "pool:" => Term::Label("pool".parse()?, list(value)?),
        "tags=" => Term::Tags(tags()?),
        "any-tag=" => Term::AnyTag(tags()?),
        "no-tag=" => Term::NoTag(tags()?),
        "label=" => match value.split_once('=') {
            Some((key, values)) => Term::Label(key.parse()?, list(values)?),
            None => Term::Label(value.parse()?, Vec::new()),
        },
        "os=" => Term::Os(platforms()?),
        "arch=" => Term::Arch(platforms()?),
        "action=" => Term::Action(value.parse()?),
        "channel=" => Term::Channel(list(value)?),
        _ => return Err(NameError::new("target", word, FORMS)),
    })
}

fn list<T: FromStr<Err = NameError>>(text: &str) -> Result<Vec<T>, NameError> {
    text.split(',').map(str::parse).collect()
}

/// As Nix names systems and processors, and as agents report them.
pub(super) fn usual_name(platform: &str) -> &str {
    match platform {
        "macos" => "darwin",
        "amd64" => "x86_64",
        "arm64" => "aarch64",
        other => other,
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

serde_as_string!(Target);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_whole_terms_and_never_empty() {
        let target: Target = " pool:a,b  tags=k=v:1 arch=arm64 ".parse().unwrap();
        assert_eq!(target.to_string(), "pool:a,b tags=k=v:1 arch=arm64");
        let terms = [
            Term::Label("pool".parse().unwrap(), list("a,b").unwrap()),
            Term::Tags(vec!["k=v:1".into()]),
            Term::Arch(list("aarch64").unwrap()),
        ];
        assert_eq!(target.terms(), terms);
        for bad in ["", " ", "web", "all=", "tags=", "no-tag=a,", "tag=a", "host:", "label=k="] {
            assert!(bad.parse::<Target>().is_err(), "{bad}");
        }
    }
}
