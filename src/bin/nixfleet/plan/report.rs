//! A forecast as text. It stays short however large the fleet is.

use std::collections::{BTreeMap, BTreeSet};

use console::{strip_ansi_codes, style};
use nixfleet_planner::forecast::{ChannelForecast, Forecast, HostForecast, Scenario, WaveForecast};
use nixfleet_proto::{HostName, HostState, RolloutState, time::Span};

use super::PlanResult;
use crate::output::{Table, look};

const BAR_CELLS: u64 = 24;
const CHANGES_SHOWN: usize = 20;

pub fn text(plan_result: &PlanResult, scenario: &Scenario) -> String {
    let forecast = &plan_result.forecast;
    let mut parts = vec![format!("{}\n", style(headline(plan_result, scenario)).bold())];
    let mut table = Table::default();
    forecast.channels.iter().for_each(|channel| timeline(&mut table, channel, forecast.seconds));
    parts.push(table.render());
    parts.extend(scenario.against.and_then(|_| changes(forecast)));
    parts.push(conclusions(plan_result, scenario));
    parts.join("\n")
}

/// All names are inside a code fence, so no tag or reason can become markup or a mention.
pub fn markdown(plan_result: &PlanResult, scenario: &Scenario) -> String {
    let text = text(plan_result, scenario);
    let text = strip_ansi_codes(&text);
    let (headline, body) = text.split_once("\n\n").unwrap_or((&text, ""));
    let longest_run = body.split(|c| c != '`').map(str::len).max().unwrap_or(0);
    let fence = "`".repeat(longest_run.max(2) + 1);
    format!("### nixfleet plan\n\n**{headline}**\n\n{fence}text\n{body}{fence}\n")
}

fn headline(
    PlanResult { forecast, reached_if_broken }: &PlanResult,
    scenario: &Scenario,
) -> String {
    let hosts = look::count(forecast.hosts().count(), "host");
    let (reached, time) = (forecast.reached, Span(forecast.seconds));
    let succeeds = |channel: &ChannelForecast| channel.state == Some(RolloutState::Terminal);
    if !forecast.channels.iter().all(succeeds) {
        format!("It reaches {reached} of {hosts}, and stops after {time}.")
    } else if reached == 0 && scenario.offline.is_empty() {
        format!("It changes none of {hosts}.")
    } else {
        format!(
            "It reaches {reached} of {hosts} in {time} at the least. Broken everywhere, it would \
             reach {reached_if_broken}."
        )
    }
}

fn timeline(table: &mut Table, channel: &ChannelForecast, total: u64) {
    table.row(&[&format!("channel {}", style(&channel.id.channel).bold())]);
    for (index, wave) in channel.waves.iter().enumerate() {
        let (bar, time) = match wave.start.zip(wave.end) {
            Some((start, end)) => {
                (bar(start, end, total), format!("{} to {}", Span(start), Span(end)))
            }
            None => ("·".repeat(BAR_CELLS as usize), "not reached".to_owned()),
        };
        let hosts = look::count(wave.hosts.len(), "host");
        table.row(&[&format!("  wave {index}"), &hosts, &bar, &time, &terms(wave)]);
        for (outcome, hosts) in outcomes(wave) {
            table.row(&[&"", &format!("{outcome}{}", look::some_of(hosts))]);
        }
    }
    let ending = match channel.state {
        Some(RolloutState::Terminal) => return,
        Some(state) => style(state.to_string()).red().bold(),
        None => style("Not opened".to_owned()).yellow(),
    };
    table.row(&[&format!("  {ending}: {}", channel.reason)]);
}

/// Draws a wave's bar on the timeline. A wave that takes any time fills at least one cell.
fn bar(start: u64, end: u64, total: u64) -> String {
    let first = (start * BAR_CELLS / total.max(1)).min(BAR_CELLS - 1);
    let last = (end * BAR_CELLS).div_ceil(total.max(1));
    let is_filled = |cell| start < end && (first..last).contains(&cell);
    (0..BAR_CELLS).map(|cell| if is_filled(cell) { '█' } else { '·' }).collect()
}

fn terms(wave: &WaveForecast) -> String {
    let terms = [
        wave.approval.then(|| "needs approval".to_owned()),
        (wave.soak_seconds > 0).then(|| format!("soak {}", Span(wave.soak_seconds.into()))),
        wave.limit.as_ref().map(|limit| format!("waits for {limit}")),
    ];
    terms.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

/// The hosts of a wave by how they end. Those for which all goes well have no label.
fn outcomes(wave: &WaveForecast) -> BTreeMap<String, Vec<&HostName>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for host in &wave.hosts {
        let label = match host.state {
            HostState::Converged if host.dispatched.is_none() => "unchanged: ".to_owned(),
            HostState::Pending if host.skipped => "skipped: ".to_owned(),
            HostState::Pending if wave.start.is_none() => String::new(),
            HostState::Converged if host.optional => "optional: ".to_owned(),
            HostState::Converged => String::new(),
            state => format!("{state}: "),
        };
        groups.entry(label).or_default().push(&host.name);
    }
    groups
}

fn changes(forecast: &Forecast) -> Option<String> {
    let changing: Vec<&HostForecast> = forecast.hosts().filter(|host| host.changes).collect();
    let mut table = Table::default();
    for host in changing.iter().take(CHANGES_SHOWN) {
        let change = match &host.from {
            None => format!("new, with {}", host.to),
            Some(from) if *from == host.to => "only its probes".to_owned(),
            Some(from) => format!("{from} -> {}", host.to),
        };
        table.row(&[&format!("  {}", host.name), &change]);
    }
    if changing.len() > CHANGES_SHOWN {
        let more = changing.len() - CHANGES_SHOWN;
        table.row(&[&format!("  and {more} more, which --json lists")]);
    }
    if !forecast.removed.is_empty() {
        table.row(&[&format!("  no longer in the fleet: {}", look::some_of(&forecast.removed))]);
    }
    Some(table.render()).filter(|rows| !rows.is_empty()).map(|rows| format!("changes\n{rows}"))
}

fn conclusions(PlanResult { forecast, .. }: &PlanResult, scenario: &Scenario) -> String {
    let mut text = String::new();
    let is_plain = scenario.failing.is_empty();
    if is_plain && !forecast.limits.is_empty() {
        let shares = forecast.limits.iter().take(5);
        let shares = shares.map(|limit| format!("{} {}", limit.cause, Span(limit.seconds)));
        text += &format!("The time goes to: {}.\n", shares.collect::<Vec<_>>().join(", "));
    }
    let has_approvals = forecast.channels.iter().flat_map(|c| &c.waves).any(|wave| wave.approval);
    let given = |hosts: &BTreeSet<_>, what| {
        (!hosts.is_empty()).then(|| format!("{what}: {}", look::some_of(hosts)))
    };
    let assumptions = [
        Some(format!("a start at {}", forecast.start)),
        Some(format!("{} to switch a host", Span(scenario.switch_seconds.into()))),
        has_approvals.then(|| "approvals at once".to_owned()),
        given(&scenario.failing, "failing"),
        given(&scenario.offline, "offline"),
    ];
    let assumptions: Vec<_> = assumptions.into_iter().flatten().collect();
    text + &format!("{}\n", style(format!("Assumed: {}.", assumptions.join("; "))).dim())
}
