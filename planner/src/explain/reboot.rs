//! A host on which something waits for a reboot.

use nixfleet_proto::{
    RolloutState, Text, capability::Capability, log::Step, plan::WhenRebootNeeded, report::Stage,
    view::WhyCode as Code,
};

use super::{Explainer, Link, host::warning, link};
use crate::{
    State,
    gates::{self, availability},
    state::{HostId, MemberRef},
};

/// For more hosts than this, the suggested command uses `--pending` instead of names.
const NAMED: usize = 5;

impl<'a> Explainer<'a> {
    pub(super) fn deferred(&self, member: MemberRef<'a>) -> Link<'a> {
        let (rollout, id) = (member.rollout, &member.rollout.attempt.id);
        let is_only_staged = member.status.step == Step::Deferred && !member.runs_target();
        if is_only_staged && rollout.state == RolloutState::Cancelled {
            let cause = match availability::check(self.state, member) {
                Err(wait) => self.wait(member, &wait, None),
                Ok(()) => link(Code::Cancelled, "drops it as soon as it can"),
            };
            let clause = format!(
                "still has the cancelled {id} staged, so do not reboot it; it {}",
                cause.clause
            );
            return Link { code: Code::Cancelled, clause, ..cause };
        }
        let work = member.host.report.as_ref().and_then(|report| report.work.as_ref());
        let why = match work.map(|work| &work.stage) {
            Some(Stage::Deferred(why)) => format!(" ({why})"),
            _ => String::new(),
        };
        let staged = match member.status.step == Step::Deferred && !is_only_staged {
            true => format!("runs {id}, which has yet to boot{why}"),
            false => format!("is {}{why}", member.status.step),
        };
        let cause = match gates::reboot_due_at(member).filter(|_| rollout.is_delivering()) {
            Some(due) if due <= self.now || member.status.backoff.is_some() => self.gated(member),
            Some(_) => link(Code::Window, "reboots in its next window"),
            None => {
                let alternative = if is_only_staged { alternative(member) } else { "" };
                let clause = format!("{staged}{}; reboot it{alternative}", warning(member));
                let command = reboot_command(self.state, [member.id]);
                return Link { command, ..link(Code::NeedsReboot, clause) };
            }
        };
        // A backoff's clause already includes the warning.
        let warning = if cause.code == Code::Busy { String::new() } else { warning(member) };
        let clause = format!("{staged}{warning}, and {}", cause.clause);
        Link { code: Code::NeedsReboot, clause, ..cause }
    }

    /// Adds any pending reboot to the explanation of a host that runs its target.
    pub(super) fn with_pending_reboot(&self, member: MemberRef, said: Link<'a>) -> Link<'a> {
        let Some(reason) = self.state.reboot_reason(member.id) else { return said };
        let clause = format!("{}; a reboot is pending ({reason})", said.clause);
        Link { clause, command: reboot_command(self.state, [member.id]), ..said }
    }
}

/// How a host could take such a release without a reboot.
fn alternative(member: MemberRef) -> &'static str {
    match member.planned.when_reboot_needed {
        WhenRebootNeeded::Stage => {
            ", or set whenRebootNeeded = \"switch\" to have such a release applied live"
        }
        _ if !member.host.has_capability(&Capability::reboot()) => {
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
