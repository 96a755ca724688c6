//! Tells the hosts that are next in line to download early, so that they hold a slot briefly.

use nixfleet_proto::{
    log::{Decision, Wait},
    time::{CLOCK_TOLERANCE_SECONDS, after},
};

use crate::{
    gates::download::{self, Downloads},
    state::{MemberRef, RolloutKey},
    tick::Tick,
};

pub fn download_ahead(tick: &mut Tick) {
    for key in tick.serving() {
        if tick[key].is_delivering() {
            download_for(tick, key);
        }
    }
}

fn download_for(tick: &mut Tick, key: RolloutKey) {
    let (now, rollout) = (tick.now(), &tick[key]);
    let mut downloads = Downloads::count(tick, rollout, now);
    let mut hosts = Vec::new();
    for member in (0..=rollout.passed + 1).flat_map(|wave| tick.wave(rollout, wave)) {
        if is_next_in_line(member)
            && download::ahead(member).is_none()
            && !download::has_target(member)
            && tick.covers(member)
            && downloads.check(member, now).is_ok()
        {
            downloads.take(member, now);
            hosts.push(member.host.name.clone());
        }
    }
    let deadline = after(after(now, rollout.policy().activate_seconds), CLOCK_TOLERANCE_SECONDS);
    let rollout = rollout.attempt.clone();
    tick.decide_for(hosts, |hosts| Decision::Download { rollout, hosts, deadline });

    if tick[key].policy().max_downloads.is_some() {
        let running = tick.members(&tick[key]).filter_map(|member| member.host.download.as_ref());
        let running =
            running.filter(|download| download.fetched.is_none() && now < download.deadline);
        tick.wake_at(running.map(|download| download.deadline).min());
    }
}

/// Whether the host has passed the availability and freshness gates, and only awaits its turn.
fn is_next_in_line(member: MemberRef) -> bool {
    use Wait::{Approval, Budget, DownloadSlot, Edge, Wave, Window};
    member.status.is_pending()
        && matches!(
            member.status.wait,
            Some(Wave | Approval | Window { .. } | Edge { .. } | Budget { .. } | DownloadSlot)
        )
}
