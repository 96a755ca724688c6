//! Logs waits when their cause changes, many hosts to a decision.

use nixfleet_proto::{
    HostName,
    log::{Decision, Wait},
};

use crate::{
    state::{MemberRef, RolloutKey},
    tick::Tick,
};

/// How many of the newest groups a wait is compared with. Each edge makes a group of its own, so
/// comparing with all would take quadratic time.
const RECENT: usize = 16;

/// The new waits of one rollout.
#[derive(Default)]
pub struct Waits {
    shared: Vec<Group>,
    by_edge: Vec<Group>,
}

struct Group {
    wave: u32,
    wait: Wait,
    skipped: bool,
    hosts: Vec<HostName>,
}

impl Waits {
    pub fn note(&mut self, member: MemberRef, wait: Wait, skipped: bool) {
        let status = member.status;
        if status.skipped == skipped && status.wait.as_ref().is_some_and(|old| old.is_like(&wait)) {
            return;
        }
        let (wave, name) = (member.planned.wave, member.host.name.clone());
        let groups =
            if matches!(wait, Wait::Edge { .. }) { &mut self.by_edge } else { &mut self.shared };
        let mut recent = groups.iter_mut().rev().take(RECENT);
        match recent
            .find(|group| (group.wave, &group.wait, group.skipped) == (wave, &wait, skipped))
        {
            Some(group) => group.hosts.push(name),
            None => groups.push(Group { wave, wait, skipped, hosts: vec![name] }),
        }
    }

    pub fn log(self, tick: &mut Tick, key: RolloutKey) {
        for Group { wave, wait, skipped, hosts } in self.shared.into_iter().chain(self.by_edge) {
            let rollout = tick[key].attempt.clone();
            tick.decide(Decision::Wait { rollout, wave, hosts, wait, skipped });
        }
    }
}
