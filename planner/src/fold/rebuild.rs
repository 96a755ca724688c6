//! Folds the facts and decisions that follow the loss or restore of a log.

use nixfleet_proto::{
    intent::Epoch,
    report::{FailedClosure, Report},
};

use super::Fold;
use crate::state::HostId;

impl Fold<'_> {
    /// Every host gets an intent of the new epoch, which its agent answers with a report.
    pub(super) fn restored(&mut self, epoch: Epoch) {
        self.state.epoch = epoch;
        self.state.restored_at = Some(self.now);
        self.state.census = Some(self.now);
        self.outage(0);
        for id in self.state.hosts.ids() {
            let host = &mut self.state.hosts[id];
            if host.channel.is_some() {
                (host.counted, host.presence) = (false, None);
                self.next_intent(id);
            }
        }
    }

    /// Records what a host reports having done on the orders of a lost log.
    pub(super) fn count(&mut self, id: HostId, report: &Report) {
        let epoch = self.state.epoch;
        let host = &mut self.state.hosts[id];
        let known = host.order.as_ref().map(|order| order.id);
        let work = report.work.as_ref().filter(|work| work.order.epoch != epoch);
        let unknown = work.filter(|work| Some(work.order) != known);
        host.counted = true;
        host.stray =
            unknown.is_some_and(|work| work.stage.is_in_flight()) || report.earlier_work.is_some();
        if let (Some(_), Some(floor)) = (unknown, report.floor) {
            host.floor = host.floor.max(floor);
        }
    }

    pub(super) fn recall(&mut self, host: HostId, failed: &FailedClosure) {
        self.disprove(host, &failed.closure);
        self.add_quarantine(host, (failed.closure.clone(), failed.probes));
    }
}
