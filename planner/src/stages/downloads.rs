//! Tells the hosts that are next in line to download ahead, so that their flights are short.

use nixfleet_proto::{
    log::{Decision, Wait},
    time::{CLOCK_TOLERANCE_SECONDS, after},
};

use crate::{
    gates::download::{self, Downloads},
    state::{RolloutKey, Seat},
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
    for seat in (0..=rollout.passed + 1).flat_map(|wave| tick.wave(rollout, wave)) {
        if is_next_in_line(seat)
            && download::ahead(seat).is_none()
            && !download::has_target(seat)
            && tick.covers(seat)
            && downloads.check(seat, now).is_ok()
        {
            downloads.take(seat, now);
            hosts.push(seat.host.name.clone());
        }
    }
    let deadline = after(after(now, rollout.policy().activate_seconds), CLOCK_TOLERANCE_SECONDS);
    let rollout = rollout.attempt.clone();
    tick.decide_for(hosts, |hosts| Decision::Download { rollout, hosts, deadline });

    if tick[key].policy().max_downloads.is_some() {
        let running = tick.seats(&tick[key]).filter_map(|seat| seat.host.download.as_ref());
        let running =
            running.filter(|download| download.fetched.is_none() && now < download.deadline);
        tick.wake_at(running.map(|download| download.deadline).min());
    }
}

/// These waits come after the gates that ask whether the host is there and the proof is fresh.
fn is_next_in_line(seat: Seat) -> bool {
    use Wait::{Approval, Budget, DownloadSlot, Edge, Wave, Window};
    seat.member.is_pending()
        && matches!(
            seat.member.wait,
            Some(Wave | Approval | Window { .. } | Edge { .. } | Budget { .. } | DownloadSlot)
        )
}
