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
    state::{Host, HostId, Seat},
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
            true => Some(order(self.ordered_seat(id)?, proofs)?),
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
        })
    }

    /// The hosts that have ever been asked for something.
    pub fn hosts_with_intents(&self) -> Vec<HostName> {
        self.hosts.listed().filter(|host| host.intent > 0).map(|host| host.name.clone()).collect()
    }

    /// Whether a heartbeat shows that its host has missed its intent, or has lost count of its
    /// reports.
    pub fn intent_lags(&self, name: &HostName, heartbeat: &Heartbeat) -> bool {
        self.hosts.get(name).filter(|host| host.channel.is_some()).is_some_and(|host| {
            let position = self.position(host);
            let has_seen =
                |seen: Position| seen.epoch == position.epoch && !seen.is_before(position);
            heartbeat.last_report < host.last_report()
                || (host.intent > 0 && !heartbeat.intent.is_some_and(has_seen))
        })
    }

    fn position(&self, host: &Host) -> Position {
        Position { epoch: self.epoch, sequence: host.intent }
    }

    fn download(&self, id: HostId, proofs: &impl Proofs) -> Option<Download> {
        let download =
            self.hosts[id].download.as_ref().filter(|download| download.fetched.is_none())?;
        let seat = self.seat_of(&self[download.rollout], id)?;
        let is_wanted = seat.member.is_pending() && seat.rollout.is_delivering();
        Some(Download { id: download.id, proof: is_wanted.then(|| proof(seat, proofs))?? })
    }
}

fn order(seat: Seat, proofs: &impl Proofs) -> Option<Order> {
    let (rollout, order) = (seat.rollout, seat.host.order.as_ref()?);
    Some(match order.kind {
        OrderKind::Activate { start_by, reboot_by } => Order::Activate(Activation {
            id: order.id,
            rollout: rollout.attempt.clone(),
            wave: seat.planned.wave,
            start_by,
            reboot_by,
            proof: proof(seat, proofs)?,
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

fn proof(seat: Seat, proofs: &impl Proofs) -> Option<Proof> {
    proofs.proof(seat.rollout.signing.release, &seat.rollout.attempt.id.channel, &seat.host.name)
}
