//! Checks that the fleet settles once faults end, and that a good release then reaches every host.

use nixfleet_planner::View;
use nixfleet_proto::{HostState, RolloutState, access::Standing, view::WhyCode};

use crate::{fleet::host_index, world::World};

/// The alerts that name a cause for a live rollout to wait.
const NAMED: [&str; 5] = ["halted", "approval", "needs-reboot", "stalled", "old-agent"];

impl World {
    /// Describes something that has not settled yet, if there is anything.
    pub fn unrest(&mut self) -> Option<String> {
        let view = View::new(&self.storage.state, self.wall());
        let hosts = view.hosts();
        let why = |name| view.why(name).expect("the host is listed");
        // A host that cannot download its target is retried for ever.
        let is_retried = |name| {
            view.host(name).is_ok_and(|host| {
                host.target.is_some_and(|target| target.as_str().contains("missing"))
            })
        };
        if let Some(flying) =
            hosts.iter().find(|host| host.state.is_in_flight() && !is_retried(&host.name))
        {
            return Some(why(&flying.name).reason.to_string());
        }

        let alerts = view.alerts();
        for live in view.rollouts().iter().filter(|rollout| rollout.state.is_live()) {
            let mut its_alerts =
                alerts.iter().filter(|alert| alert.rollout.as_ref() == Some(&live.id));
            let mut its_hosts = hosts.iter().filter(|host| host.channel == live.channel);
            let is_named = its_alerts.any(|alert| NAMED.contains(&alert.kind.as_str()))
                || its_hosts.any(|host| why(&host.name).reason.as_str().contains("window"));
            if !is_named {
                return Some(format!("{} is {} for no named cause", live.id, live.state));
            }
        }
        None
    }

    /// At rest, no host that takes orders would boot into a release that was cancelled.
    pub fn check_nothing_cancelled_is_staged(&self) {
        let view = View::new(&self.storage.state, self.wall());
        for listed in view.hosts().iter().filter(|host| host.online && !host.held) {
            let detail = view.host(&listed.name).expect("the host is listed");
            let Some(id) = detail.rollout.filter(|_| listed.state == HostState::Deferred) else {
                continue;
            };
            let rollout = view.rollout(&id.to_string()).expect("the host is in it");
            let is_left_out =
                rollout.hosts.iter().any(|host| host.name == listed.name && host.skipped);
            let host = &self.hosts[host_index(&listed.name)];
            let is_staged =
                host.next_boot == detail.target && host.next_boot.as_ref() != Some(&host.running);
            let is_cancelled = rollout.summary.state == RolloutState::Cancelled;
            let is_trusted = listed.standing == Standing::Enrolled;
            assert!(
                !(is_cancelled && is_staged && is_trusted) || is_left_out,
                "{} would boot the cancelled {id}",
                listed.name
            );
        }
    }

    /// Describes a host, rollout or alert which shows that the last release is not complete.
    pub fn laggard(&mut self) -> Option<String> {
        let view = View::new(&self.storage.state, self.wall());
        for listed in view.hosts() {
            let index = host_index(&listed.name);
            let (host, target) = (&self.hosts[index], &self.ci.fleet.hosts[index].closure);
            let why = view.why(&listed.name).expect("the host is listed");
            let is_there = host.running.as_str() == target
                && host.boot_default == host.running
                && host.next_boot.is_none();
            if !is_there || (why.code, why.state) != (WhyCode::UpToDate, HostState::Converged) {
                return Some(format!("{} (it runs {})", why.reason, host.running));
            }
        }
        let status = view.status();
        let mut rollouts = status.channels.iter().flat_map(|channel| &channel.rollout);
        let unfinished = rollouts.find(|rollout| rollout.state != RolloutState::Terminal);
        let unfinished = unfinished.map(|rollout| format!("{} is {}", rollout.id, rollout.state));
        unfinished
            .or(status.attention.first().map(|alert| format!("an alert stays: {}", alert.message)))
    }
}
