//! A host waits until the waves before its own have passed.

use nixfleet_proto::{
    log::{Step, Wait},
    report::Health,
};

use super::{
    approval, availability, bystander,
    edge::{self, Downstream},
};
use crate::{
    State,
    state::{MemberRef, Rollout},
};

pub fn check(member: MemberRef) -> Result<(), Wait> {
    if member.planned.wave > member.rollout.passed { Err(Wait::Wave) } else { Ok(()) }
}

/// Whether the member is Pending in a wave that has been reached, and that wave skips it.
pub fn skips(state: &State, member: MemberRef, stranded: &Downstream) -> bool {
    member.status.step == Step::Pending
        && check(member).is_ok()
        && match availability::check(state, member) {
            _ if member.planned.optional => true,
            Err(wait) if wait != Wait::Unheard => availability::is_absence(&wait),
            _ => stranded.head(member).is_some() || bystander::is_bystander(state, member),
        }
}

/// Where an advancing rollout stands. Hosts are given by their number in it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WaveStatus {
    Passes {
        hosts: u32,
        healthy: u32,
    },
    /// Every wave has passed, and every host has come to rest.
    Done,
    Approval,
    /// The rollout waits for this host, and perhaps for others.
    Host(usize),
    /// The rollout waits only for reboots, such as this host's.
    Reboots(usize),
    /// No more hosts of the wave will converge, and too few have.
    TooFewHealthy {
        healthy: u32,
        needed: u32,
    },
}

pub fn verdict(state: &State, rollout: &Rollout) -> WaveStatus {
    let Some(wave) = rollout.plan().waves.get(rollout.passed as usize) else {
        return after_last_wave(state, rollout);
    };
    if approval::is_awaited(rollout) {
        return WaveStatus::Approval;
    }
    let members = || state.wave(rollout, rollout.passed).filter(MemberRef::is_required);
    // Fast path: a host in flight is the commonest and clearest reason to wait.
    if let Some(flying) = members().find(|member| member.status.step.is_in_flight()) {
        return WaveStatus::Host(flying.index);
    }

    let stranded = Downstream::of_failures(state, rollout);
    let behind_reboots = Downstream::of(state, rollout, awaits_reboot);
    // `unproven` is a host that holds the wave unless others prove the release.
    let (mut hosts, mut healthy, mut unproven, mut gating_reboot) = (0, 0, None, None);
    for member in members() {
        hosts += 1;
        match member.status.step {
            Step::Pending if skips(state, member, &stranded) => {
                let doubts = bystander::casts_doubt(state, member) && !edge::is_given_up(member);
                unproven = unproven.or(doubts.then_some(WaveStatus::Host(member.index)));
            }
            Step::Pending => match behind_reboots.head(member) {
                Some(head) => gating_reboot = Some(head),
                None => return WaveStatus::Host(member.index),
            },
            Step::Converged if state.shares_key(member.host) || member.host.is_unobservable() => {
                let is_awaited = !edge::is_given_up(member);
                unproven = unproven.or(is_awaited.then_some(WaveStatus::Host(member.index)));
            }
            // A drifted host neither counts as healthy nor holds the wave up.
            Step::Converged if !member.runs_target() => {}
            Step::Converged if *member.host.health() == Health::Passing => healthy += 1,
            Step::Converged if !edge::is_given_up(member) => return WaveStatus::Host(member.index),
            _ if awaits_reboot(member) => {
                unproven = unproven.or(Some(WaveStatus::Reboots(member.index)))
            }
            _ => {}
        }
    }

    let planned = rollout.layout.waves[rollout.passed as usize].len() as u32;
    let needed = wave.min_healthy.min(planned);
    match gating_reboot.map(WaveStatus::Reboots).or(unproven.filter(|_| healthy < needed.max(1))) {
        Some(verdict) => verdict,
        None if healthy < needed => WaveStatus::TooFewHealthy { healthy, needed },
        None => WaveStatus::Passes { hosts, healthy },
    }
}

fn after_last_wave(state: &State, rollout: &Rollout) -> WaveStatus {
    let is_awaited = |member: MemberRef| member.is_required() && awaits_reboot(member);
    let deferred = || state.members(rollout).position(is_awaited).map(WaveStatus::Reboots);
    rollout.first_flight().map(WaveStatus::Host).or_else(deferred).unwrap_or(WaveStatus::Done)
}

pub fn awaits_reboot(member: MemberRef) -> bool {
    // A host that is going back with an excuse is tried again, and has proved nothing so far.
    let is_excused = member.status.step == Step::RevertDeferred && member.status.failure.is_none();
    (member.status.step == Step::Deferred || is_excused)
        && !member.status.left
        && !edge::is_given_up(member)
}
