//! Finds events by what they are about.

use nixfleet_proto::{
    HostName, RolloutId,
    view::{Event, EventKind},
};
use rusqlite::{Result, params_from_iter, types::Value};

use super::table::{Tables, kind_name, number, parse};

/// Which events are wanted. All that is given must hold.
#[derive(Debug, Clone, Default)]
pub struct EventFilter {
    pub rollout: Option<RolloutId>,
    pub host: Option<HostName>,
    /// Any of these; with none, every kind.
    pub kinds: Vec<EventKind>,
    /// Found in the reason, the transition or a host's name, whatever the case of ASCII letters.
    /// No index helps with it, so give it only with a rollout or a host.
    pub text: Option<String>,
    /// Only changes of a host's state in this attempt.
    pub moves_of_attempt: Option<u32>,
    pub after: u64,
    pub before: Option<u64>,
    pub newest_first: bool,
    pub limit: u32,
}

impl Tables {
    pub fn search(&self, filter: &EventFilter) -> Result<Vec<Event>> {
        let (source, rollout_is) = match filter.host {
            Some(_) => ("mentions m CROSS JOIN events e USING (seq)", "m.rollout = ?"),
            None => ("events e", "e.rollout = ?"),
        };
        let (mut sql, mut values) = (format!("SELECT event FROM {source} WHERE 1"), Vec::new());
        let mut require = |condition: &str, given: Vec<Value>| {
            sql += &format!(" AND {condition}");
            values.extend(given);
        };
        require("seq > ?", vec![number(filter.after).into()]);
        require("seq < ?", vec![number(filter.before.unwrap_or(u64::MAX)).into()]);
        if let Some(host) = &filter.host {
            require("m.host = ?", vec![host.to_string().into()]);
        }
        if let Some(rollout) = &filter.rollout {
            require(rollout_is, vec![rollout.to_string().into()]);
        }
        if !filter.kinds.is_empty() {
            // The plus keeps SQLite on the rollout's index, which is the narrower.
            let column = if filter.rollout.is_some() { "+kind" } else { "kind" };
            let marks = vec!["?"; filter.kinds.len()].join(", ");
            let kinds = filter.kinds.iter().map(|kind| kind_name(*kind).into());
            require(&format!("{column} IN ({marks})"), kinds.collect());
        }
        if let Some(text) = &filter.text {
            let found = "instr(lower(concat_ws(char(10), event ->> 'reason', \
                         event ->> 'transition', event ->> 'host', event ->> 'hosts')), lower(?))";
            require(found, vec![text.clone().into()]);
        }
        if let Some(attempt) = filter.moves_of_attempt {
            let moved = "+kind = 'host' AND event ->> 'to' IS NOT NULL \
                         AND event ->> 'attempt' = ?";
            require(moved, vec![attempt.into()]);
        }
        let order = if filter.newest_first { "DESC" } else { "ASC" };
        values.push(filter.limit.into());
        let mut query = self.connection.prepare(&format!("{sql} ORDER BY seq {order} LIMIT ?"))?;
        query.query_map(params_from_iter(values), |row| parse(&row.get::<_, String>(0)?))?.collect()
    }
}
