//! The things that are worth a notification.

use std::collections::{BTreeMap, BTreeSet};

use nixfleet_proto::{
    Digest, HostName, RolloutId, RolloutState, Text,
    time::Timestamp,
    view::{AlertView, Event, EventKind},
};
use serde::Serialize;

/// An item of the plain JSON form.
#[derive(Debug, Clone, Serialize)]
pub(super) struct Notice {
    /// The same each time that it is sent.
    pub id: String,
    pub ts: Timestamp,
    #[serde(rename = "type")]
    pub news: News,
    /// An alert's kind, or the state in which a rollout ended.
    pub kind: String,
    pub rollout: Option<RolloutId>,
    pub host: Option<HostName>,
    pub message: Text,
    /// What deals with an alert that still stands.
    pub command: Option<Text>,
    /// Whether it raises an alert that still stands.
    pub stands: bool,
}

/// The most pressing first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum News {
    AlertRaised,
    RolloutEnded,
    AlertCleared,
}

impl Notice {
    /// What `events` have to tell, after up to `owed` of the standing alerts that they do not.
    pub fn collect(events: &[Event], standing: &[AlertView], owed: Option<u32>) -> Vec<Self> {
        let standing: Vec<_> = standing.iter().map(Self::of_alert).collect();
        let commands: BTreeMap<_, _> = standing.iter().map(|n| (n.about(), &n.command)).collect();
        let mut told: Vec<_> = events.iter().filter_map(Self::of_event).collect();
        for notice in told.iter_mut().filter(|notice| notice.news == News::AlertRaised) {
            let command = commands.get(&notice.about());
            notice.stands = command.is_some();
            notice.command = command.and_then(|command| (*command).clone());
        }
        let raised = told.iter().filter(|notice| notice.news == News::AlertRaised);
        let raised: BTreeSet<_> = raised.map(Self::about).collect();
        let untold = standing.iter().filter(|notice| !raised.contains(&notice.about()));
        untold.take(owed.unwrap_or(0) as usize).cloned().chain(told).collect()
    }

    /// An alert's raising and its clearing have this in common.
    pub fn about(&self) -> (String, Option<RolloutId>, Option<HostName>) {
        (self.kind.clone(), self.rollout.clone(), self.host.clone())
    }

    pub fn of_cleared(alert: &AlertView) -> Self {
        let raised = Self::of_alert(alert);
        let (id, ts, news) = (id(&raised.id), Timestamp::now(), News::AlertCleared);
        Self { id, ts, news, message: "cleared".into(), command: None, stands: false, ..raised }
    }

    pub fn of_alert(alert: &AlertView) -> Self {
        let AlertView { kind, since, rollout, host, message, command, .. } = alert.clone();
        let id = id(&(&kind, since, &rollout, &host));
        let (news, kind) = (News::AlertRaised, kind.to_string());
        Self { id, ts: since, news, kind, rollout, host, message, command, stands: true }
    }

    fn of_event(event: &Event) -> Option<Self> {
        let (news, kind, message) = if let Some(alert) = &event.alert {
            match &alert.message {
                Some(message) => (News::AlertRaised, alert.kind.to_string(), message.clone()),
                None => (News::AlertCleared, alert.kind.to_string(), "cleared".into()),
            }
        } else {
            let state = event.to.filter(|_| event.kind == EventKind::Rollout)?.of_rollout()?;
            if state.is_live() || state == RolloutState::Pruned {
                return None;
            }
            (News::RolloutEnded, state.to_string(), event.reason.clone())
        };
        let (rollout, host) = (event.rollout.clone(), event.host.clone());
        let id = id(&(event.seq, event.ts));
        Some(Self {
            id,
            ts: event.ts,
            news,
            kind,
            rollout,
            host,
            message,
            command: None,
            stands: false,
        })
    }
}

fn id(of: &impl Serialize) -> String {
    format!("{:.32}", Digest::of(serde_json::to_vec(of).expect("it is plain data")))
}
