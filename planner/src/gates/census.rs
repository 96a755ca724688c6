//! After the loss of a log, the hosts are asked what they did meanwhile.

use crate::{
    State,
    state::{Host, MemberRef},
};

/// Whether a census waits for the host's report.
pub fn awaits(host: &Host) -> bool {
    let can_report = host.channel.is_some() && host.enrolled && !host.revoked;
    can_report && !host.counted && !host.is_offline() && !host.absent
}

/// Whether a lost log had already moved the host to a later release than this rollout's.
pub fn has_moved_on(state: &State, member: MemberRef) -> bool {
    member.host.report.as_ref().is_some_and(|report| {
        report.work.as_ref().is_some_and(|work| work.order.epoch != state.epoch)
            && report.floor > Some(member.rollout.signing.signed_at)
    })
}
