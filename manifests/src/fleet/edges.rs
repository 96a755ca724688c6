//! Order between hosts and between channels. An order that can never be met is refused.

use std::collections::{BTreeMap, BTreeSet};

use nixfleet_proto::{ChannelName, HostName, Text, fleet::FleetFile, plan::Edge};

use super::ResolvedChannel;
use crate::document::{Problems, at};

pub(super) fn resolve(
    file: &FleetFile,
    channels: &mut BTreeMap<ChannelName, ResolvedChannel>,
    problems: &mut Problems,
) {
    let mut seen = BTreeSet::new();
    for (position, edge) in file.edges.iter().enumerate() {
        let (gates, gated) = (&edge.gates, &edge.gated);
        let (Some(first), Some(second)) = (file.hosts.get(gates), file.hosts.get(gated)) else {
            continue;
        };
        if first.channel != second.channel {
            let message = format!(
                "`{gates}` is in channel `{}` and `{gated}` in `{}`, but an edge stays within one \
                 channel; use `channelEdges` to order channels",
                first.channel, second.channel
            );
            problems.error(at!["edges", position], message);
        } else if let Some(channel) = channels.get_mut(&first.channel) {
            let (early, late) = (wave_of(channel, gated), wave_of(channel, gates));
            if late > early {
                let message = format!(
                    "`{gated}` (wave {early}) would wait for ever for `{gates}`, which is in the \
                     later wave {late}; move `{gates}` to wave {early} or before"
                );
                problems.error(at!["edges", position], message);
            }
            if file.is_optional(first) && !file.is_optional(second) {
                let message = format!(
                    "`{gates}` is optional, so nothing may wait for it; remove this edge, or make \
                     `{gated}` optional too"
                );
                problems.error(at!["edges", position], message);
            }
            if seen.insert((gates, gated)) {
                let reason = edge.reason.as_ref().map(Text::new);
                channel.edges.push(Edge { gates: gates.clone(), gated: gated.clone(), reason });
            }
        }
    }
    for channel in channels.values_mut() {
        channel.edges.sort_by(|a, b| (&a.gates, &a.gated).cmp(&(&b.gates, &b.gated)));
    }
    let hosts = file.edges.iter().map(|edge| (edge.gates.as_str(), edge.gated.as_str()));
    refuse_cycle("edges", &hosts.collect::<Vec<_>>(), problems);
    refuse_cycle("channelEdges", &channel_pairs(file), problems);
}

fn wave_of(channel: &ResolvedChannel, host: &HostName) -> u32 {
    let place = channel.members.binary_search_by(|member| member.name.cmp(host));
    channel.members[place.expect("every host is in its channel")].wave
}

pub(super) fn channel_pairs(file: &FleetFile) -> Vec<(&str, &str)> {
    file.channel_edges.iter().map(|edge| (edge.before.as_str(), edge.after.as_str())).collect()
}

/// The edges, each after all that lead to its start. Those on or behind a cycle are left out.
pub(super) fn in_order(edges: &[(&str, &str)]) -> Vec<usize> {
    let mut waiting_for = BTreeMap::<&str, usize>::new();
    let mut leaving = BTreeMap::<&str, Vec<usize>>::new();
    for (position, (from, to)) in edges.iter().enumerate() {
        *waiting_for.entry(to).or_default() += 1;
        leaving.entry(from).or_default().push(position);
    }
    let mut free: Vec<_> = leaving.keys().copied().collect();
    free.retain(|node| !waiting_for.contains_key(node));
    let mut order = Vec::new();
    while let Some(node) = free.pop() {
        for position in leaving.remove(node).unwrap_or_default() {
            let to = edges[position].1;
            if *waiting_for.entry(to).and_modify(|count| *count -= 1).or_default() == 0 {
                free.push(to);
            }
            order.push(position);
        }
    }
    order
}

fn refuse_cycle(section: &str, edges: &[(&str, &str)], problems: &mut Problems) {
    let ordered: BTreeSet<_> = in_order(edges).into_iter().collect();
    let stuck = (0..edges.len()).filter(|position| !ordered.contains(position));
    let entering: BTreeMap<_, _> = stuck.map(|position| (edges[position].1, position)).collect();
    // Every unordered edge starts where another ends, so walking backwards finds a cycle.
    let Some(mut node) = entering.keys().next().copied() else { return };
    let mut visited = BTreeSet::new();
    while visited.insert(node) {
        node = edges[entering[node]].0;
    }
    let mut cycle = vec![node];
    while cycle.len() == 1 || cycle[cycle.len() - 1] != node {
        cycle.push(edges[entering[cycle[cycle.len() - 1]]].0);
    }
    cycle.reverse();
    if cycle.len() > 12 {
        cycle.splice(10..cycle.len() - 1, ["…"]);
    }
    let message = format!("these form a cycle: {}; remove one of them", cycle.join(" -> "));
    problems.error(at![section, entering[node]], message);
}
