//! How states, times and names look. Colour only ever repeats what the words say.

use std::fmt::Display;

use console::{Style, style};
use nixfleet_proto::{
    HostName, HostState, RolloutId, RolloutState,
    time::{Span, Timestamp},
    view::RolloutSummary,
};

pub fn host_style(state: HostState) -> Style {
    match state {
        HostState::Pending => Style::new().dim(),
        HostState::Activating | HostState::Soaking => Style::new().cyan(),
        HostState::Converged => Style::new().green(),
        HostState::Deferred | HostState::Reverted => Style::new().yellow(),
        HostState::Failed => Style::new().red().bold(),
    }
}

pub fn host_state(state: HostState) -> String {
    host_style(state).apply_to(state).to_string()
}

pub fn rollout_state(rollout: &RolloutSummary) -> String {
    let state = style(rollout.state);
    match rollout.state {
        live if live.is_live() && rollout.rolling_back => {
            style(format!("{live} (rolling back)")).yellow().to_string()
        }
        RolloutState::Opening | RolloutState::Active | RolloutState::Converging => {
            state.cyan().to_string()
        }
        RolloutState::Terminal => state.green().to_string(),
        RolloutState::Halted | RolloutState::Failed => state.red().bold().to_string(),
        RolloutState::Cancelled | RolloutState::Reverted => state.yellow().to_string(),
        RolloutState::Superseded | RolloutState::Pruned => state.dim().to_string(),
    }
}

/// A command line to copy.
pub fn command(line: impl Display) -> String {
    format!("{} {}", style("$").dim(), style(line).bold())
}

pub fn ago(then: Timestamp, now: Timestamp) -> String {
    format!("{} ago", Span::between(then, now))
}

pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// As many names as fit a line, and how many more there are.
pub fn some_of<'a>(hosts: impl IntoIterator<Item = &'a HostName>) -> String {
    let names: Vec<_> = hosts.into_iter().map(HostName::as_str).collect();
    match names.split_at(names.len().min(6)) {
        (shown, []) => shown.join(" "),
        (shown, rest) => format!("{} and {} more", shown.join(" "), rest.len()),
    }
}

pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

pub fn is_commit(text: &str) -> bool {
    matches!(text.len(), 40 | 64) && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Shortens a commit hash to a prefix, which the commands also accept.
pub fn short(text: &str) -> &str {
    if is_commit(text) { &text[..12] } else { text }
}

pub fn short_id(id: &RolloutId) -> String {
    format!("{}@{}", id.channel, short(id.channel_ref.as_str()))
}
