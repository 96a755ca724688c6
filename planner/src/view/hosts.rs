//! Shows hosts, and why each has or has not upgraded.

use nixfleet_proto::{
    HostName, HostState, Text,
    report::Fault,
    view::{HostDetail, HostSummary, QueryError, Why},
};

use super::View;
use crate::{
    explain::Explanation,
    state::{ChannelId, HostId, MemberRef},
};

impl<'a> View<'a> {
    pub fn why(&self, name: &HostName) -> Result<Why, QueryError> {
        let (id, channel) = self.find(name)?;
        let Explanation { code, sentence, command, .. } = self.explainer.host(id, channel);
        let state = self.host_state(id, channel);
        Ok(Why { host: name.clone(), state, code, reason: sentence, command })
    }

    /// By name.
    pub fn hosts(&self) -> Vec<HostSummary> {
        let listed =
            self.state.hosts.ids().filter_map(|id| Some((id, self.state.hosts[id].channel?)));
        let mut hosts: Vec<_> = listed.map(|(id, channel)| self.summary(id, channel)).collect();
        hosts.sort_by(|one, other| one.name.cmp(&other.name));
        hosts
    }

    pub fn host(&self, name: &HostName) -> Result<HostDetail, QueryError> {
        let (id, channel) = self.find(name)?;
        let (host, member) = (&self.state.hosts[id], self.member(id, channel));
        let listed = self.state.release.as_ref().and_then(|release| release.hosts.get(name));
        let fault = member.and_then(|member| member.status.failure.as_ref()?.fault());
        let pending_key = self.state.access.pending_key(name);
        Ok(HostDetail {
            summary: self.summary(id, channel),
            why: self.why(name)?,
            tags: listed.iter().flat_map(|listed| &listed.tags).map(Text::new).collect(),
            fingerprint: pending_key
                .or(self.state.key_of(name))
                .map(|key| key.fingerprint().into()),
            pending_key,
            reboot_reason: self.state.reboot_reason(id),
            rollout: member.map(|member| member.rollout.attempt.id.clone()),
            wave: member.map(|member| member.planned.wave),
            target: member.map(|member| member.planned.closure.clone()),
            reported_at: host.report.is_some().then_some(host.reported_at),
            probes: host.report.iter().flat_map(|report| report.probes.clone()).collect(),
            quarantined: host.quarantined().fold(Vec::new(), |mut all, closure| {
                all.extend((!all.contains(closure)).then(|| closure.clone()));
                all
            }),
            output: match fault.map(AsRef::as_ref) {
                Some(Fault::Activation { output, .. }) if !output.is_empty() => {
                    Some(output.clone())
                }
                _ => None,
            },
        })
    }

    fn summary(&self, id: HostId, channel: ChannelId) -> HostSummary {
        let host = &self.state.hosts[id];
        HostSummary {
            name: host.name.clone(),
            channel: self.state[channel].name.clone(),
            online: host.is_online(),
            closure: host.running().cloned(),
            state: self.host_state(id, channel),
            held: host.is_held(),
            standing: self.state.standing(host),
            optional: host.optional,
            agent: host.agent(),
            reboot_pending: self.state.reboot_reason(id).is_some(),
        }
    }

    fn host_state(&self, id: HostId, channel: ChannelId) -> HostState {
        self.member(id, channel).map_or(HostState::Pending, |member| member.status.step.state())
    }

    /// The host as a member of the rollout that has it in flight, or else of its channel's.
    fn member(&self, id: HostId, channel: ChannelId) -> Option<MemberRef<'a>> {
        let flying = self.state.ordered_member(id).filter(|member| member.host.in_flight);
        let acting = || self.state.member_of(self.state.acting(channel)?, id);
        flying.or_else(|| acting().filter(|member| !member.status.left))
    }

    fn find(&self, name: &HostName) -> Result<(HostId, ChannelId), QueryError> {
        let hosts = &self.state.hosts;
        hosts.id(name).and_then(|id| Some((id, hosts[id].channel?))).ok_or_else(|| {
            let likeness = |other: &HostName| strsim::jaro_winkler(name.as_str(), other.as_str());
            let names =
                hosts.listed().map(|host| &host.name).filter(|other| likeness(other) > 0.85);
            let hint = match names.max_by(|one, other| likeness(one).total_cmp(&likeness(other))) {
                Some(nearest) => format!("did you mean {nearest}?"),
                None => "see `nixfleet host list`".into(),
            };
            QueryError::NotFound(format!("the fleet has no host {name}; {hint}").into())
        })
    }
}
