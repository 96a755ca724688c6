//! `status` and `alerts`.

use console::{style, truncate_str};
use nixfleet_proto::{
    RolloutState, Text,
    time::{Span, Timestamp},
    view::{AlertView, BudgetStatus, ChannelStatus, Status},
};

use super::progress::StateCounts;
use crate::output::{Table, look};

// What fits a screen.
const ALERTS: usize = 4;
const CHANNELS: usize = 6;
const BUDGETS: usize = 3;
const SENTENCE_WIDTH: usize = 200;

pub fn overview(status: &Status) -> String {
    let parts = [
        heading(status),
        attention(status),
        channels(status),
        reboots(status) + &budgets(&status.budgets),
    ];
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("\n")
}

pub fn alerts(alerts: &[AlertView]) -> String {
    if alerts.is_empty() {
        return calm();
    }
    let now = Timestamp::now();
    alerts.iter().map(|one| alert(one, &one.message.to_string(), now)).collect()
}

fn calm() -> String {
    format!("{}\n", style("Nothing needs you.").green())
}

fn heading(status: &Status) -> String {
    let fleet = style(&status.fleet).bold();
    let Some(release) = &status.release else {
        return format!("Fleet {fleet} has no release yet; sign one with `nixfleet release`.\n");
    };
    let online = match status.hosts.saturating_sub(status.online) {
        0 => "all online".to_owned(),
        offline => style(format!("{offline} offline")).yellow().to_string(),
    };
    let commit = release.ci_commit.as_ref().map(ToString::to_string);
    format!(
        "Fleet {fleet}: {}, {online}. Release{} signed {}.\n",
        look::count(status.hosts, "host"),
        commit.map(|commit| format!(" {}", look::short(&commit))).unwrap_or_default(),
        look::ago(release.signed_at, status.now),
    )
}

fn attention(status: &Status) -> String {
    if status.alerts == 0 {
        return calm();
    }
    let shown = &status.attention[..status.attention.len().min(ALERTS)];
    let mut text = format!("{}\n", style(format!("Needs you ({})", status.alerts)).red().bold());
    text.extend(shown.iter().map(|one| alert(one, &sentence(&one.message), status.now)));
    if status.alerts > shown.len() {
        text += &format!("  and {} more: nixfleet alerts\n", status.alerts - shown.len());
    }
    text
}

fn alert(alert: &AlertView, message: &str, now: Timestamp) -> String {
    let age = style(format!("({})", look::ago(alert.since, now))).dim();
    let command = alert.command.as_ref().map(|line| format!("    {}\n", look::command(line)));
    format!("{} {age} {message}\n{}", style(&alert.kind).red(), command.unwrap_or_default())
}

fn sentence(text: &Text) -> String {
    truncate_str(&text.to_string(), SENTENCE_WIDTH, "…").into_owned()
}

fn channels(status: &Status) -> String {
    if status.channels.is_empty() {
        return String::new();
    }
    let mut shown: Vec<_> = status.channels.iter().collect();
    if shown.len() > CHANNELS {
        shown.sort_by_key(|channel| restfulness(channel));
        shown.truncate(CHANNELS);
    }
    let mut table = Table::headed(&["ROLLOUT", "STATE", "WAVE", "", "HOSTS"]);
    for channel in &shown {
        if let Some(rollout) = &channel.rollout {
            let (id, tally) = (look::short_id(&rollout.id), StateCounts::of(&rollout.waves));
            let state = look::rollout_state(rollout);
            let wave = look::or_dash(rollout.state.is_live().then_some(rollout.wave));
            table.row(&[&id, &state, &wave, &tally.bar(12), &tally.words()]);
        } else if channel.queued.is_none() {
            table.row(&[&channel.name, &style("no rollout yet").dim()]);
        }
        if let Some(queued) = &channel.queued {
            let reason = sentence(queued.wait.as_ref().unwrap_or(&queued.reason));
            let reason = format!("{}: {reason}", style("queued").yellow());
            table.row(&[&look::short_id(&queued.id), &reason]);
        }
    }
    let mut text = table.render();
    if status.channels.len() > shown.len() {
        let hidden = look::count(status.channels.len() - shown.len(), "more channel");
        text += &format!("and {hidden}: nixfleet rollout list\n");
    }
    match status.channels.iter().filter_map(|channel| channel.fresh_until).min() {
        Some(end) if end > status.now => {
            let left = Span::between(status.now, end);
            text + &format!("{}\n", style(format!("Signatures stay fresh for {left}.")).dim())
        }
        _ => text,
    }
}

/// Orders channels so that those which are cut off are the quietest.
fn restfulness(channel: &ChannelStatus) -> u8 {
    match channel.rollout.as_ref().map(|rollout| rollout.state) {
        Some(RolloutState::Halted | RolloutState::Failed | RolloutState::Reverted) => 0,
        Some(state) if state.is_live() => 1,
        _ if channel.queued.is_some() => 2,
        _ => 3,
    }
}

fn reboots(status: &Status) -> String {
    match status.reboot_pending {
        0 => String::new(),
        hosts => format!(
            "Reboot pending on {}: nixfleet host reboot --pending\n",
            look::count(hosts, "host")
        ),
    }
}

fn budgets(all: &[BudgetStatus]) -> String {
    let mut used: Vec<_> = all.iter().filter(|budget| budget.used > 0).collect();
    if used.is_empty() {
        return String::new();
    }
    used.sort_by_key(|budget| budget.cap.saturating_sub(budget.used));
    let describe = |budget: &&BudgetStatus| {
        let name = budget.name.to_string();
        format!("{} {}/{}", truncate_str(&name, 40, "…"), budget.used, budget.cap)
    };
    let mut words: Vec<_> = used.iter().take(BUDGETS).map(describe).collect();
    words.extend((used.len() > BUDGETS).then(|| format!("and {} more", used.len() - BUDGETS)));
    format!("Budgets in use: {}\n", words.join(", "))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_huge_troubled_fleet_fits_a_screen_with_the_trouble_first() {
        let now = "2026-01-01T00:10:00Z";
        let alert = json!({"kind": "drifted", "since": "2026-01-01T00:00:00Z",
            "message": "x".repeat(4000), "command": "nixfleet why web-1"});
        let channel = |number| {
            let state = if number == 39 { "Halted" } else { "Terminal" };
            let wave = json!({"states": {"Converged": 249, "Failed": 1}, "skipped": 0,
                "soakSeconds": 0, "passed": false, "needsApproval": false});
            json!({"name": format!("c{number}"), "rollout": {
                "id": format!("c{number}@{}", "a".repeat(40)), "channel": format!("c{number}"),
                "attempt": 1, "state": state, "reason": "", "rollingBack": false, "wave": 0,
                "waves": [wave], "openedAt": now}})
        };
        let status = json!({"fleet": "prod", "now": now, "hosts": 10_000, "online": 9_000,
            "release": {"digest": "0".repeat(64), "signedAt": now},
            "attention": vec![alert; 10], "alerts": 700,
            "channels": (0..40).map(channel).collect::<Vec<_>>(),
            "budgets": vec![json!({"name": "tags=db", "used": 1, "cap": 1, "hosts": 3}); 50]});

        let text = overview(&serde_json::from_value(status).unwrap());
        let text = console::strip_ansi_codes(&text);
        let lines: Vec<_> = text.lines().collect();
        assert!(lines.len() <= 24 && text.len() < 2500, "{text}");
        assert_eq!(lines[0], "Fleet prod: 10000 hosts, 1000 offline. Release signed 0s ago.");
        assert_eq!(lines[2], "Needs you (700)");
        assert!(text.contains("and 696 more: nixfleet alerts"), "{text}");
        assert!(text.contains("HOSTS\nc39@aaaaaaaaaaaa  Halted"), "{text}");
        assert!(text.contains("and 34 more channels"), "{text}");
    }
}
