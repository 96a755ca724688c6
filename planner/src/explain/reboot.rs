//! A host on which something waits for a reboot.

use nixfleet_proto::{
    RolloutState, Text, capability::Capability, log::Step, plan::WhenRebootNeeded, report::Stage,
    view::WhyCode as Code,
};

use super::{Explainer, Link, host::warning, link};
use crate::{
    State,
    gates::{self, availability},
    state::{HostId, Seat},
};

/// A command for more hosts than this asks for all that are pending.
const NAMED: usize = 5;

impl<'a> Explainer<'a> {
    pub(super) fn deferred(&self, seat: Seat<'a>) -> Link<'a> {
        let (rollout, id) = (seat.rollout, &seat.rollout.attempt.id);
        let is_only_staged = seat.member.step == Step::Deferred && !seat.runs_target();
        if is_only_staged && rollout.state == RolloutState::Cancelled {
            let cause = match availability::check(self.state, seat) {
                Err(wait) => self.wait(seat, &wait, None),
                Ok(()) => link(Code::Cancelled, "drops it as soon as it can"),
            };
            let clause = format!(
                "still has the cancelled {id} staged, so do not reboot it; it {}",
                cause.clause
            );
            return Link { code: Code::Cancelled, clause, ..cause };
        }
        let work = seat.host.report.as_ref().and_then(|report| report.work.as_ref());
        let why = match work.map(|work| &work.stage) {
            Some(Stage::Deferred(why)) => format!(" ({why})"),
            _ => String::new(),
        };
        let staged = match seat.member.step == Step::Deferred && !is_only_staged {
            true => format!("runs {id}, which has yet to boot{why}"),
            false => format!("is {}{why}", seat.member.step),
        };
        let cause = match gates::reboot_due_at(seat).filter(|_| rollout.is_delivering()) {
            Some(due) if due <= self.now || seat.member.backoff.is_some() => self.gated(seat),
            Some(_) => link(Code::Window, "reboots in its next window"),
            None => {
                let alternative = if is_only_staged { alternative(seat) } else { "" };
                let clause = format!("{staged}{}; reboot it{alternative}", warning(seat));
                let command = reboot_command(self.state, [seat.id]);
                return Link { command, ..link(Code::NeedsReboot, clause) };
            }
        };
        // The reason for a backoff is the warning.
        let warning = if cause.code == Code::Busy { String::new() } else { warning(seat) };
        let clause = format!("{staged}{warning}, and {}", cause.clause);
        Link { code: Code::NeedsReboot, clause, ..cause }
    }

    /// Adds to what is said of a host that runs its target.
    pub(super) fn with_pending_reboot(&self, seat: Seat, said: Link<'a>) -> Link<'a> {
        let Some(reason) = self.state.reboot_reason(seat.id) else { return said };
        let clause = format!("{}; a reboot is pending ({reason})", said.clause);
        Link { clause, command: reboot_command(self.state, [seat.id]), ..said }
    }
}

/// How a host could take such a release without a reboot.
fn alternative(seat: Seat) -> &'static str {
    match seat.planned.when_reboot_needed {
        WhenRebootNeeded::Stage => {
            ", or set whenRebootNeeded = \"switch\" to have such a release applied live"
        }
        _ if !seat.host.has_capability(&Capability::reboot()) => {
            "; its agent is too old for whenRebootNeeded = \"switch\""
        }
        _ => "",
    }
}

/// The command line that reboots these hosts, if it would not skip them all.
pub fn reboot_command(state: &State, hosts: impl IntoIterator<Item = HostId>) -> Option<Text> {
    let obeys = |id: &HostId| {
        state.hosts[*id].has_capability(&Capability::reboot())
            && state.stopped_staging(*id).is_none()
    };
    let names = hosts.into_iter().filter(obeys).map(|id| state.hosts[id].name.as_str());
    match names.take(NAMED + 1).collect::<Vec<_>>() {
        names if names.is_empty() => None,
        names if names.len() > NAMED => Some("nixfleet host reboot --pending".into()),
        names => Some(format!("nixfleet host reboot {}", names.join(" ")).into()),
    }
}
