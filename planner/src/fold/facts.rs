//! Folds facts. They are evidence: none changes the state of a host or a rollout.

use std::{collections::BTreeSet, sync::Arc};

use nixfleet_proto::{
    ChannelName,
    log::{Alert, Fact, Presence},
    plan::Release,
    report::Report,
    time::after,
};

use super::{Fold, FoldError};

impl Fold<'_> {
    pub fn fact(&mut self, fact: &Fact) -> Result<(), FoldError> {
        match fact {
            Fact::Release(digest) => self.adopt(self.release(*digest)?),
            Fact::Renamed { from, to } => self.rename(from, to)?,
            Fact::Source(problem) => self.state.source_problem = problem.clone(),
            Fact::Report(report) => self.report(report.message())?,
            Fact::Command(command) => {
                self.state.nonces.retain(|_, expires_at| *expires_at >= self.now);
                self.state.nonces.insert(command.nonce, command.expires_at);
            }
            Fact::Presence { host, presence } => {
                let id = self.host(host)?;
                let host = &mut self.state.hosts[id];
                host.presence = Some(*presence);
                host.presence_since = self.now;
                host.absent &= *presence == Presence::Offline;
            }
            Fact::Outage { grace_seconds, .. } => self.outage(*grace_seconds),
            Fact::Enrolment(enrolment) => self.application(&enrolment.application)?,
            Fact::Anomaly { host, anomaly, detail } => {
                self.anomaly(self.host(host)?, *anomaly, detail)
            }
            Fact::Restored { epoch, .. } => self.restored(*epoch),
            Fact::Lost { epoch, evidence, .. } => {
                self.state.loss = Some(evidence.clone());
                Arc::make_mut(&mut self.state.alerts).remove(&Alert::LogLost);
                self.restored(*epoch);
            }
            Fact::BusLimit(cause) => {
                self.state.bus_limit.clone_from(cause);
                self.outage(0);
            }
            Fact::Takeover { .. } | Fact::Rejected(_) => {}
        }
        Ok(())
    }

    fn adopt(&mut self, release: &Arc<Release>) {
        let state = &mut self.state;
        for name in release.channels.keys() {
            state.channel_id_or_insert(name);
        }
        for id in state.channel_order() {
            let earlier = predecessors(release, &state[id].name);
            let listed = earlier.into_iter().filter(|name| release.channels.contains_key(*name));
            state[id].predecessors = listed.filter_map(|name| state.channel_id(name)).collect();
            state[id].listed = release.channels.contains_key(&state[id].name);
        }

        for name in release.hosts.keys() {
            state.hosts.id_or_insert(name);
        }
        for id in state.hosts.ids() {
            let host = &state.hosts[id];
            let listed = release.hosts.get(&host.name).filter(|_| !host.forgotten);

            let part = listed.and_then(|listed| release.channels.get(&listed.channel));
            let optional = part.and_then(|part| part.plan.host(&host.name)).map(|it| it.optional);
            let channel = listed.map(|listed| state.channel_id_or_insert(&listed.channel));
            let host = &mut state.hosts[id];
            host.channel = channel;
            host.optional = optional.unwrap_or(host.optional);
            if listed.is_none() {
                host.stray = false;
                host.lose_login();
            }
        }
        state.source_problem = None;
        let earlier = state.release.replace(release.clone());
        self.adopt_keys(earlier.as_deref(), release);
    }

    fn report(&mut self, report: &Arc<Report>) -> Result<(), FoldError> {
        let id = self.host(&report.host)?;
        self.count(id, report);
        self.note_stray_tasks(id, report);
        let host = &mut self.state.hosts[id];
        host.report = Some(report.clone().into());
        host.reported_at = self.now;
        host.former_name = None;
        if let (Some(download), Some(ended)) = (&mut host.download, &report.download)
            && download.id == ended.id
        {
            download.fetched = Some(ended.failure.is_none());
        }
        Ok(())
    }

    pub(super) fn outage(&mut self, grace_seconds: u32) {
        self.state.grace_until = after(self.now, grace_seconds);
        for id in self.state.hosts.ids() {
            if self.state.hosts[id].in_flight
                && let Some(order) = &mut self.state.hosts[id].order
            {
                Arc::make_mut(order).met_outage = true;
            }
        }
    }
}

fn predecessors<'a>(release: &'a Release, channel: &ChannelName) -> BTreeSet<&'a ChannelName> {
    let mut found = BTreeSet::new();
    let mut unvisited = vec![channel];
    while let Some(later) = unvisited.pop() {
        for edge in release.channel_edges.iter().filter(|edge| edge.after == *later) {
            if found.insert(&edge.before) {
                unvisited.push(&edge.before);
            }
        }
    }
    found
}
