//! What is wanted of each host. It derives from the state, so it can be sent again at any time.

use nixfleet_proto::{
    ChannelName, Digest, HostName, Version,
    intent::{Activation, Download, Intent, Order, Position, Revert},
    log::OrderKind,
    report::Heartbeat,
    seal::{Proof, SignedSeal},
};

use crate::{
    State,
    gates::way_back,
    state::{Host, HostId, MemberRef},
};

/// Gives the signed parts of the releases that [`State::releases_in_use`] names.
pub trait Proofs {
    fn proof(&self, release: Digest, channel: &ChannelName, host: &HostName) -> Option<Proof>;
    fn seal(&self, release: Digest, channel: &ChannelName) -> Option<SignedSeal>;
}

impl State {
    /// `None` if the fleet has no such host, or `proofs` lacks the proof of its order.
    pub fn intent(&self, name: &HostName, proofs: &impl Proofs) -> Option<Intent> {
        let id = self.hosts.id(name).filter(|id| self.hosts[*id].channel.is_some())?;
        let host = &self.hosts[id];
        let order = match host.order.as_ref().is_some_and(|order| order.open) {
            true => Some(order(self, self.ordered_member(id)?, proofs)?),
            false => None,
        };
        Some(Intent {
            version: Version,
            fleet: self.fleet.clone(),
            host: name.clone(),
            position: self.position(host),
            last_report: host.last_report(),
            download: order.is_none().then(|| self.download(id, proofs)).flatten(),
            order,
            tasks: self.tasks(name, proofs),
        })
    }

    /// Any of them may have an intent on the bus, if only one that asks for a report.
    pub fn listed_hosts(&self) -> impl Iterator<Item = &HostName> {
        self.hosts.listed().map(|host| &host.name)
    }

    /// Whether a heartbeat counts a report that the log does not hold.
    pub fn lacks_report(&self, name: &HostName, heartbeat: &Heartbeat) -> bool {
        let host = self.hosts.get(name).filter(|host| host.channel.is_some());
        host.is_some_and(|host| heartbeat.last_report > host.last_report())
    }

    /// The hosts that have ever been asked for something.
    pub fn hosts_with_intents(&self) -> Vec<HostName> {
        self.hosts.listed().filter(|host| host.intent > 0).map(|host| host.name.clone()).collect()
    }

    /// Whether a heartbeat shows that its host has missed its intent, has lost count of its
    /// reports, or has yet to learn that the log is new or holds none of them.
    pub fn intent_lags(&self, name: &HostName, heartbeat: &Heartbeat) -> bool {
        self.hosts.get(name).filter(|host| host.channel.is_some()).is_some_and(|host| {
            let position = self.position(host);
            let has_seen =
                |seen: Position| seen.epoch == position.epoch && !seen.is_before(position);
            let is_unreported = !host.counted && heartbeat.last_report > 0;
            heartbeat.last_report < host.last_report()
                || (host.report.is_none() && heartbeat.last_report > 0)
                || ((host.intent > 0 || is_unreported) && !heartbeat.intent.is_some_and(has_seen))
        })
    }

    /// Of the host's intent.
    pub fn position_of(&self, name: &HostName) -> Option<Position> {
        self.hosts.get(name).map(|host| self.position(host))
    }

    fn position(&self, host: &Host) -> Position {
        Position { epoch: self.epoch, sequence: host.intent }
    }

    fn download(&self, id: HostId, proofs: &impl Proofs) -> Option<Download> {
        let download =
            self.hosts[id].download.as_ref().filter(|download| download.fetched.is_none())?;
        let member = self.member_of(&self[download.rollout], id)?;
        let is_wanted = member.status.is_pending() && member.rollout.is_delivering();
        Some(Download { id: download.id, proof: is_wanted.then(|| proof(member, proofs))?? })
    }
}

fn order(state: &State, member: MemberRef, proofs: &impl Proofs) -> Option<Order> {
    let (rollout, order) = (member.rollout, member.host.order.as_ref()?);
    Some(match order.kind {
        OrderKind::Activate { start_by, reboot_by } => Order::Activate(Activation {
            id: order.id,
            rollout: rollout.attempt.clone(),
            wave: member.planned.wave,
            start_by,
            reboot_by,
            proof: proof(member, proofs)?,
            way_back: way_back::destination(state, member).cloned(),
            last_good: state.last_good(member).map(|there| there.planned.closure.clone()),
        }),
        OrderKind::Revert { .. } => Order::Revert(Revert {
            id: order.id,
            undoes: order.activation,
            to: order.closure.clone(),
            seal: proofs.seal(rollout.signing.release, &rollout.attempt.id.channel),
            command: rollout.rollback.as_ref().and_then(|rollback| rollback.command.clone()),
        }),
    })
}

fn proof(member: MemberRef, proofs: &impl Proofs) -> Option<Proof> {
    proofs.proof(
        member.rollout.signing.release,
        &member.rollout.attempt.id.channel,
        &member.planned.name,
    )
}
