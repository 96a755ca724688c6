//! Decides which pin holds for each host: its own, or else a tag's, or else its channel's.

use nixfleet_proto::{
    fleet::{FleetFile, Pin},
    time::Timestamp,
};

use crate::document::{Problems, at, quoted, some_of};

/// Drops expired pins, and gives each host the pin that is in force for it.
pub(super) fn settle(file: &mut FleetFile, now: Timestamp, problems: &mut Problems) {
    let mut expire = |section: &str, name: &str, pin: &mut Option<Pin>| {
        if let Some(end) = pin.as_ref().and_then(|pin| pin.expires_at).filter(|end| end.0 <= now) {
            let message = format!("this pin expired at {end} and is ignored; remove or extend it");
            problems.warn(at![section, name, "pin"], message);
            *pin = None;
        }
    };
    file.hosts.iter_mut().for_each(|(name, host)| expire("hosts", name.as_str(), &mut host.pin));
    file.tags.iter_mut().for_each(|(name, tag)| expire("tags", name, &mut tag.pin));
    for (name, channel) in &mut file.channels {
        expire("channels", name.as_str(), &mut channel.pin);
    }

    for (name, host) in file.hosts.iter_mut().filter(|(_, host)| host.pin.is_none()) {
        let pinned = |tag| Some((tag, file.tags.get(tag)?.pin.as_ref()?));
        let mut of_tags = host.tags.iter().filter_map(pinned);
        let first = of_tags.next();
        if let Some((one, pin)) = first
            && let Some((other, _)) = of_tags.find(|(_, other)| other.commit != pin.commit)
        {
            let tags = format!("the tags {} and {}", quoted(one), quoted(other));
            let message = format!("{tags} pin different commits; give this host a pin of its own");
            problems.error(at!["hosts", name.as_str(), "tags"], message);
        }
        let of_channel = || file.channels.get(&host.channel)?.pin.as_ref();
        host.pin = first.map(|(_, pin)| pin).or_else(of_channel).cloned();
    }

    let given = file.hosts.iter().filter(|(_, h)| h.pin.is_some() && h.closure_hash.is_some());
    let given: Vec<_> = given.map(|(name, _)| name).collect();
    if let Some(first) = given.first() {
        let message =
            format!("a pin has no effect where the closure is given: {}", some_of(&given));
        problems.warn(at!["hosts", first.as_str(), "closureHash"], message);
    }
}
