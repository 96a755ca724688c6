//! How far a rollout and its waves have come, in words and as bars.

use std::collections::BTreeMap;

use console::style;
use nixfleet_proto::{
    Attempt, HostState, RolloutState,
    time::Span,
    view::{RolloutSummary, WaveSummary},
};

use crate::output::{Table, look};

/// Left to right in a bar, each with a mark that tells it apart without colour.
const MARKS: [(HostState, &str); 7] = [
    (HostState::Converged, "█"),
    (HostState::Deferred, "▚"),
    (HostState::Soaking, "▓"),
    (HostState::Activating, "▒"),
    (HostState::Failed, "✗"),
    (HostState::Reverted, "↺"),
    (HostState::Pending, "·"),
];

/// The hosts of some waves, counted by state.
pub struct StateCounts {
    states: BTreeMap<HostState, usize>,
    skipped: usize,
}

impl StateCounts {
    pub fn of<'a>(waves: impl IntoIterator<Item = &'a WaveSummary>) -> Self {
        let mut tally = Self { states: BTreeMap::new(), skipped: 0 };
        for wave in waves {
            tally.skipped += wave.skipped;
            for (state, hosts) in &wave.states {
                *tally.states.entry(*state).or_default() += hosts;
            }
        }
        tally
    }

    pub fn total(&self) -> usize {
        self.states.values().sum()
    }

    fn hosts(&self, state: HostState) -> usize {
        self.states.get(&state).copied().unwrap_or(0)
    }

    /// Such as `3/8 converged, 1 soaking, 1 failed`.
    pub fn words(&self) -> String {
        let mut words =
            vec![format!("{}/{} converged", self.hosts(HostState::Converged), self.total())];
        for (state, _) in MARKS {
            let hosts = self.hosts(state);
            if hosts > 0 && !matches!(state, HostState::Converged | HostState::Pending) {
                words.push(format!("{hosts} {}", state.to_string().to_lowercase()));
            }
        }
        words.extend((self.skipped > 0).then(|| format!("{} skipped", self.skipped)));
        words.join(", ")
    }

    /// Every state that has a host gets a cell, so one failure in 10,000 still shows.
    pub fn bar(&self, width: usize) -> String {
        let present = MARKS.iter().filter(|(state, _)| self.hosts(*state) > 0);
        let share = |state| (self.hosts(state) * width / self.total()).max(1);
        let mut parts: Vec<_> =
            present.map(|(state, mark)| (share(*state), *state, mark)).collect();
        let used: usize = parts.iter().map(|part| part.0).sum();
        match parts.iter_mut().max_by_key(|part| part.0) {
            Some(widest) => widest.0 = (widest.0 + width).saturating_sub(used).max(1),
            None => return " ".repeat(width),
        }
        let paint = |(cells, state, mark): (usize, _, &&str)| {
            look::host_style(state).apply_to(mark.repeat(cells)).to_string()
        };
        parts.into_iter().map(paint).collect()
    }
}

pub fn name(rollout: &RolloutSummary) -> Attempt {
    Attempt { id: rollout.id.clone(), number: rollout.attempt }
}

/// The rollout's name, its state, and the reason for that state.
pub fn headline(rollout: &RolloutSummary) -> String {
    let head = format!("{} is {}", style(name(rollout)).bold(), look::rollout_state(rollout));
    if rollout.reason.is_empty() { head } else { format!("{head}: {}", rollout.reason) }
}

pub fn waves(rollout: &RolloutSummary) -> String {
    let mut table = Table::default();
    for (wave, index) in rollout.waves.iter().zip(0..) {
        let tally = StateCounts::of([wave]);
        let note = if wave.passed {
            style("passed".to_owned()).green()
        } else if wave.needs_approval {
            style("needs approval".to_owned()).yellow()
        } else if wave.soak_seconds > 0 {
            style(format!("soak {}", Span(wave.soak_seconds.into()))).dim()
        } else {
            style(String::new())
        };
        let here = if index == rollout.wave && rollout.state.is_live() { ">" } else { " " };
        table.row(&[&format!("{here} wave {index}"), &tally.bar(20), &tally.words(), &note]);
    }
    table.render()
}

/// Lists the commands that a person can give to a rollout that waits for a decision.
pub fn choices(rollout: &RolloutSummary) -> String {
    let reached = rollout.waves.get(rollout.wave as usize);
    let choices: &[_] = match rollout.state {
        RolloutState::Halted => &[
            ("resume", "go on, and retry failed hosts"),
            ("rollback", "send the changed hosts back"),
            ("cancel", "leave every host as it is"),
        ],
        RolloutState::Active if reached.is_some_and(|wave| wave.needs_approval) => {
            &[("approve", "let the wave begin")]
        }
        _ => &[],
    };
    let mut table = Table::default();
    for (verb, effect) in choices {
        let line = format!("nixfleet rollout {verb} {}", look::short_id(&rollout.id));
        table.row(&[&format!("  {}", look::command(line)), &style(format!("# {effect}")).dim()]);
    }
    table.render()
}

#[cfg(test)]
mod tests {
    use super::*;
    use HostState::*;

    #[test]
    fn a_bar_keeps_its_width_and_hides_no_state() {
        let bar = |states: &[(HostState, usize)]| {
            let tally = StateCounts { states: states.iter().copied().collect(), skipped: 0 };
            console::strip_ansi_codes(&tally.bar(10)).into_owned()
        };
        assert_eq!(bar(&[(Converged, 9998), (Failed, 1), (Pending, 1)]), "████████✗·");
        assert_eq!(bar(&[(Converged, 1), (Soaking, 1), (Pending, 1)]), "███▓▓▓····");
        assert_eq!(bar(&[(Pending, 0)]), " ".repeat(10));
    }
}
