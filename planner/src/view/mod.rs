//! Answers queries from the state.

mod hosts;
mod rollouts;

use nixfleet_proto::{
    time::Timestamp,
    view::{AlertView, BudgetStatus, ChannelStatus, Queued, ReleaseSummary, Status},
};

use crate::{
    State, alerts,
    explain::{Explainer, Explanation, Subject},
    gates::budget::BudgetUsage,
    state::ChannelId,
};

/// How many alerts a [`Status`] spells out.
const ATTENTION: usize = 8;

/// The state as of one instant.
pub struct View<'a> {
    state: &'a State,
    now: Timestamp,
    explainer: Explainer<'a>,
}

impl<'a> View<'a> {
    pub fn new(state: &'a State, now: Timestamp) -> Self {
        Self { state, now, explainer: Explainer::new(state, now) }
    }

    pub fn status(&self) -> Status {
        let state = self.state;
        let channels = state.channel_order().into_iter().filter(|id| state[*id].listed);
        let usage = BudgetUsage::known(state);
        let budgets = usage.budgets().iter().map(|budget| BudgetStatus {
            name: budget.name.clone(),
            used: budget.used(),
            cap: budget.cap,
            hosts: budget.hosts,
        });
        Status {
            fleet: state.fleet.clone(),
            now: self.now,
            release: state.release.as_ref().map(|release| ReleaseSummary {
                digest: release.digest,
                signed_at: release.signed_at,
                ci_commit: release.ci_commit.clone(),
            }),
            attention: self.each_alert().take(ATTENTION).collect(),
            alerts: state.alerts.len(),
            hosts: state.hosts.listed().count(),
            online: state.hosts.listed().filter(|host| host.is_online()).count(),
            reboot_pending: (state.hosts.ids())
                .filter(|id| {
                    state.hosts[*id].channel.is_some() && state.reboot_reason(*id).is_some()
                })
                .count(),
            channels: channels.map(|id| self.channel(id)).collect(),
            budgets: budgets.collect(),
            bus_file_limit: None,
        }
    }

    fn channel(&self, id: ChannelId) -> ChannelStatus {
        let channel = &self.state[id];
        ChannelStatus {
            name: channel.name.clone(),
            rollout: self.current(id).map(rollouts::summary),
            queued: channel.queue.last().map(|offer| {
                let Explanation { sentence, brief, .. } =
                    self.explainer.explain(Subject::Offer(id, offer));
                Queued { id: offer.plan.id.clone(), reason: sentence, wait: Some(brief) }
            }),
            fresh_until: alerts::watched_signing(self.state, id).map(|signing| signing.fresh_until),
        }
    }

    /// The most urgent first.
    pub fn alerts(&self) -> Vec<AlertView> {
        self.each_alert().collect()
    }

    /// The kind of each alert, which is far less work than its wording.
    pub fn alert_kinds(&self) -> Vec<&'static str> {
        self.state.alerts.keys().map(|alert| alert.kind()).collect()
    }

    fn each_alert(&self) -> impl Iterator<Item = AlertView> {
        self.state.alerts.iter().map(|(alert, since)| {
            let (message, command) = alerts::describe(self.state, &self.explainer, alert, self.now);
            AlertView {
                kind: alert.kind().into(),
                since: *since,
                rollout: alert.rollout().cloned(),
                host: alert.host().cloned(),
                message,
                command,
            }
        })
    }
}
