//! `/metrics`, for Prometheus. No label holds a host or a ref, so the number of series follows
//! the fleet file's channels and budgets, and not its size or its history.

use std::{cmp::Reverse, collections::BTreeMap};

use axum::{
    Extension,
    extract::State,
    http::{StatusCode, header},
    response::IntoResponse,
};
use nixfleet_proto::{
    HostState, RolloutState,
    time::seconds_between,
    view::{HostSummary, Status},
};
use nixfleet_reconciler::Handle;
use prometheus::{IntGaugeVec, Opts, Registry, Result, TEXT_FORMAT, TextEncoder};

use crate::{
    api::{Api, Problem, Reply},
    notify::Deliveries,
};

/// The most budgets that get a series. If a fleet has more, the fullest are shown.
const BUDGETS: usize = 500;
const HOST_STATES: [HostState; 7] = {
    use HostState::*;
    [Pending, Activating, Soaking, Converged, Deferred, Failed, Reverted]
};
const ROLLOUT_STATES: [RolloutState; 9] = {
    use RolloutState::*;
    [Opening, Active, Converging, Terminal, Halted, Cancelled, Reverted, Failed, Superseded]
};

struct Reading {
    status: Status,
    hosts: Vec<HostSummary>,
    alerts: Vec<&'static str>,
    sequence: u64,
}

pub(crate) async fn scrape(
    State(api): State<Api>,
    Extension(deliveries): Extension<Deliveries>,
) -> Reply {
    let reading = api.view(|view, state| {
        let (status, hosts, alerts) = (view.status(), view.hosts(), view.alert_kinds());
        Ok(Reading { status, hosts, alerts, sequence: state.sequence() })
    });
    let text = write(reading.await?, &api.reconciler, &deliveries)
        .map_err(|error| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    Ok(([(header::CONTENT_TYPE, format!("{TEXT_FORMAT}; charset=utf-8"))], text).into_response())
}

fn write(reading: Reading, reconciler: &Handle, deliveries: &Deliveries) -> Result<String> {
    let Reading { mut status, hosts, alerts, sequence } = reading;
    let fleet = [("fleet".to_owned(), status.fleet.to_string())];
    let registry = Registry::new_custom(Some("nixfleet".into()), Some(fleet.into()))?;
    let counted = reconciler.metrics().collectors(status.channels.iter().map(|c| &c.name));
    for collector in counted.into_iter().chain(deliveries.collectors()) {
        registry.register(collector)?;
    }
    let gauge = |name: &str, labels: &[&str], help: &str| -> Result<_> {
        let gauge = IntGaugeVec::new(Opts::new(name, help), labels)?;
        registry.register(Box::new(gauge.clone()))?;
        Ok(move |values: &[&str], amount: i64| gauge.with_label_values(values).add(amount))
    };

    gauge("build_info", &["version"], "Always 1.")?(&[env!("CARGO_PKG_VERSION")], 1);
    gauge("leader", &[], "1 on the reconciler that leads.")?(&[], reconciler.leads().into());
    gauge("ready", &[], "1 while the bus can be used.")?(&[], crate::is_ready(reconciler).into());
    gauge("log_sequence", &[], "The last entry that was folded.")?(&[], sequence as i64);

    let in_state = gauge("hosts", &["channel", "state"], "Hosts, by their state.")?;
    let offline = gauge("hosts_offline", &["channel"], "Hosts that send no heartbeats.")?;
    let held = gauge("hosts_held", &["channel"], "Hosts that are kept out of rollouts.")?;
    let reboot_pending = gauge(
        "hosts_reboot_pending",
        &["channel"],
        "Hosts on which something waits for a reboot.",
    )?;
    let rollout =
        gauge("rollout_state", &["channel", "state"], "1 for the state of the latest rollout.")?;
    let fresh = gauge(
        "release_fresh_seconds",
        &["channel"],
        "The time until the channel's signature is stale; negative once it is.",
    )?;
    let mut members = BTreeMap::<_, Vec<_>>::new();
    for host in &hosts {
        members.entry(&host.channel).or_default().push(host);
    }
    for channel in &status.channels {
        let name = channel.name.as_str();
        let members = members.remove(&channel.name).unwrap_or_default();
        let count = |test: &dyn Fn(&HostSummary) -> bool| {
            members.iter().filter(|host| test(host)).count() as i64
        };
        for state in HOST_STATES {
            in_state(&[name, &state.to_string()], count(&|host| host.state == state));
        }
        offline(&[name], count(&|host| !host.online));
        held(&[name], count(&|host| host.held));
        reboot_pending(&[name], count(&|host| host.reboot_pending));
        for state in ROLLOUT_STATES {
            let is_in_it = channel.rollout.as_ref().is_some_and(|latest| latest.state == state);
            rollout(&[name, &state.to_string()], is_in_it.into());
        }
        if let Some(until) = channel.fresh_until {
            fresh(&[name], seconds_between(status.now, until));
        }
    }

    let used = gauge("budget_used", &["budget"], "The slots of a disruption budget in use.")?;
    let cap = gauge("budget_cap", &["budget"], "The slots that a disruption budget has.")?;
    status.budgets.sort_by_key(|budget| Reverse(1000 * budget.used / budget.cap.max(1)));
    for budget in status.budgets.iter().take(BUDGETS) {
        used(&[budget.name.as_str()], budget.used.into());
        cap(&[budget.name.as_str()], budget.cap.into());
    }
    let standing = gauge("alerts", &["kind"], "Alerts that stand. A kind with none is absent.")?;
    alerts.into_iter().for_each(|kind| standing(&[kind], 1));
    reconciler.local_alerts().iter().for_each(|alert| standing(&[alert.kind.as_str()], 1));
    TextEncoder::new().encode_to_string(&registry.gather())
}
