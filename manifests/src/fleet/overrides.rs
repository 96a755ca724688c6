//! Settings of a policy that a tag or a host may replace.

use nixfleet_proto::HostName;

use crate::document::{Problems, at, quoted};

/// The host's own value, or else that of its tags. No tag is narrower than another, so two that
/// disagree need the host to decide.
pub(super) fn narrowest<'a, T: PartialEq>(
    key: &str,
    host: &HostName,
    own: Option<T>,
    of_tags: impl Iterator<Item = (&'a str, Option<T>)>,
    problems: &mut Problems,
) -> Option<T> {
    if own.is_some() {
        return own;
    }
    let mut set = of_tags.filter_map(|(tag, value)| Some((tag, value?)));
    let (first, value) = set.next()?;
    if let Some((second, _)) = set.find(|(_, other)| *other != value) {
        let (first, second) = (quoted(first), quoted(second));
        let message =
            format!("the tags {first} and {second} set `{key}` differently; set it on this host");
        problems.error(at!["hosts", host.as_str(), "tags"], message);
    }
    Some(value)
}
