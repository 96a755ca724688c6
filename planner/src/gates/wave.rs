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
    state::{Rollout, Seat},
};

pub fn check(seat: Seat) -> Result<(), Wait> {
    if seat.planned.wave > seat.rollout.passed { Err(Wait::Wave) } else { Ok(()) }
}

/// Whether the member is Pending in a wave that has been reached, and does not wait for it.
pub fn skips(state: &State, seat: Seat, stranded: &Downstream) -> bool {
    seat.member.step == Step::Pending
        && check(seat).is_ok()
        && match availability::check(state, seat) {
            _ if seat.planned.optional => true,
            Err(wait) if wait != Wait::Unheard => availability::is_absence(&wait),
            _ => stranded.head(seat).is_some() || bystander::is_one(state, seat),
        }
}

/// Where an advancing rollout stands. Hosts are given by their number in it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// The current wave passes.
    Passes {
        hosts: u32,
        healthy: u32,
    },
    /// Every wave has passed, and every host has come to rest.
    Done,
    Approval,
    /// It waits for this host, and perhaps for others.
    Host(usize),
    /// It waits for nothing but reboots, such as this host's.
    Reboots(usize),
    /// No more hosts of the wave will converge, and too few have.
    TooFewHealthy {
        healthy: u32,
        needed: u32,
    },
}

pub fn verdict(state: &State, rollout: &Rollout) -> Verdict {
    let Some(wave) = rollout.plan().waves.get(rollout.passed as usize) else {
        return after_last_wave(state, rollout);
    };
    if approval::is_awaited(rollout) {
        return Verdict::Approval;
    }
    let seats = || state.wave(rollout, rollout.passed).filter(Seat::is_required);
    // A host in flight explains a wait best, and finding one is the common, quick way out.
    if let Some(flying) = seats().find(|seat| seat.member.step.is_in_flight()) {
        return Verdict::Host(flying.index);
    }

    let stranded = Downstream::of_failures(state, rollout);
    let behind_reboots = Downstream::of(state, rollout, awaits_reboot);
    // `unproven` is a host that holds the wave unless others prove the release.
    let (mut hosts, mut healthy, mut unproven, mut gating_reboot) = (0, 0, None, None);
    for seat in seats() {
        hosts += 1;
        match seat.member.step {
            Step::Pending if skips(state, seat, &stranded) => {
                if bystander::casts_doubt(state, seat) && !edge::is_given_up(seat) {
                    unproven = unproven.or(Some(Verdict::Host(seat.index)));
                }
            }
            Step::Pending => match behind_reboots.head(seat) {
                Some(head) => gating_reboot = Some(head),
                None => return Verdict::Host(seat.index),
            },
            Step::Converged if state.shares_key(seat.host) || seat.host.is_unobservable() => {
                if !edge::is_given_up(seat) {
                    unproven = unproven.or(Some(Verdict::Host(seat.index)));
                }
            }
            // One that has drifted proves nothing, and holds nothing up.
            Step::Converged if !seat.runs_target() => {}
            Step::Converged if *seat.host.health() == Health::Passing => healthy += 1,
            Step::Converged if !edge::is_given_up(seat) => return Verdict::Host(seat.index),
            _ if awaits_reboot(seat) => unproven = unproven.or(Some(Verdict::Reboots(seat.index))),
            _ => {}
        }
    }

    let planned = rollout.layout.waves[rollout.passed as usize].len() as u32;
    let needed = wave.min_healthy.min(planned);
    match gating_reboot.map(Verdict::Reboots).or(unproven.filter(|_| healthy < needed.max(1))) {
        Some(verdict) => verdict,
        None if healthy < needed => Verdict::TooFewHealthy { healthy, needed },
        None => Verdict::Passes { hosts, healthy },
    }
}

fn after_last_wave(state: &State, rollout: &Rollout) -> Verdict {
    let is_awaited = |seat: Seat| seat.is_required() && awaits_reboot(seat);
    let deferred = || state.seats(rollout).position(is_awaited).map(Verdict::Reboots);
    rollout.first_flight().map(Verdict::Host).or_else(deferred).unwrap_or(Verdict::Done)
}

pub fn awaits_reboot(seat: Seat) -> bool {
    seat.member.step == Step::Deferred && !seat.member.left && !edge::is_given_up(seat)
}
