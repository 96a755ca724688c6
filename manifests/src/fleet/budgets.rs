//! Resolves each disruption budget to its hosts.

use nixfleet_proto::{Selector, fleet::FleetFile, plan::Budget};

use super::select::Index;
use crate::document::{Problems, at};

/// From this many hosts on, changing one at a time is worth a warning.
const MANY_HOSTS: usize = 10;
/// Bounds the size of a release: every channel's manifest lists the members of every budget.
const MAX_MEMBERS: usize = 20_000_000;

pub(super) fn resolve(file: &FleetFile, index: &Index<'_>, problems: &mut Problems) -> Vec<Budget> {
    let (mut budgets, mut members) = (Vec::new(), 0);
    for (position, written) in file.disruption_budgets.iter().enumerate() {
        let path = at!["disruptionBudgets", position];
        let selector = Selector::from(&written.selector);
        let places = index.select(&selector, None);
        members += (places.len() + 1) * file.channels.len();
        if members > MAX_MEMBERS {
            let limit = format!("the limit of {MAX_MEMBERS} members times channels");
            problems.error(path, format!("with this one, the budgets are over {limit}"));
            break;
        }
        let budget = Budget {
            selector,
            hosts: places.into_iter().map(|place| index.name(place).clone()).collect(),
            max_in_flight: written.max_in_flight,
            max_in_flight_pct: written.max_in_flight_pct,
            count_unhealthy: written.count_unhealthy,
        };
        match budget.hosts.len() {
            0 => {
                let hint = index.hint(&budget.selector, problems);
                problems.warn(
                    path,
                    format!("the selector matches no host, so nothing is limited{hint}"),
                );
            }
            count @ MANY_HOSTS.. if budget.max_in_flight == Some(1) => {
                let what = format!("this budget changes {count} hosts one at a time");
                problems.warn(path, format!("{what}, so rollouts will be slow"));
            }
            _ => {}
        }
        budgets.push(budget);
    }
    budgets
}
