//! Events and the answers to commands, in SQLite.

use std::{fs, path::Path};

use nixfleet_proto::{
    Digest, HostName, RolloutId,
    command::Answer,
    view::{Event, EventKind},
};
use rusqlite::{Connection, OptionalExtension, Result, params};
use serde::{Serialize, de::DeserializeOwned};

const SCHEMA: &str = "
    PRAGMA user_version = 1;
    PRAGMA journal_mode = OFF;
    PRAGMA synchronous = OFF;
    CREATE TABLE events (seq INTEGER PRIMARY KEY, rollout TEXT, kind TEXT, event TEXT NOT NULL);
    CREATE INDEX events_by_kind ON events (kind, seq);
    CREATE INDEX events_by_rollout ON events (rollout, seq);
    CREATE TABLE mentions (
        host TEXT, rollout TEXT, seq INTEGER, PRIMARY KEY (host, rollout, seq)
    ) WITHOUT ROWID;
    CREATE TABLE answers (nonce BLOB PRIMARY KEY, answer TEXT NOT NULL, seq INTEGER) WITHOUT ROWID;
";

pub(crate) struct Tables {
    pub(super) connection: Connection,
}

impl Tables {
    /// Replaces whatever is at `path`.
    pub fn create(path: &Path) -> Result<Self> {
        // If it cannot be removed, making the tables fails and says so.
        let _ = fs::remove_file(path);
        let connection = Connection::open(path)?;
        connection.execute_batch(SCHEMA)?;
        Ok(Self { connection })
    }

    pub fn add(&mut self, events: &[Event], answers: &[(Digest, Answer)]) -> Result<()> {
        let transaction = self.connection.transaction()?;
        for event in events {
            let (seq, rollout) =
                (number(event.seq), event.rollout.as_ref().map(|id| id.to_string()));
            let mut insert =
                transaction.prepare_cached("INSERT OR IGNORE INTO events VALUES (?, ?, ?, ?)")?;
            let text = json(event);
            insert.execute(params![seq, rollout, kind_name(event.kind), text])?;
            let mut mention =
                transaction.prepare_cached("INSERT OR IGNORE INTO mentions VALUES (?, ?, ?)")?;
            for host in event.host.iter().chain(&event.hosts) {
                mention.execute(params![host.as_str(), rollout.as_deref().unwrap_or(""), seq])?;
            }
        }
        for (nonce, answer) in answers {
            // A command that is replayed is refused, and that must not hide what came of it.
            let mut insert = transaction.prepare_cached(
                "INSERT INTO answers VALUES (?, ?, ?) ON CONFLICT DO UPDATE
                 SET answer = excluded.answer, seq = excluded.seq WHERE excluded.seq < seq",
            )?;
            let seq = number(events.last().map_or(u64::MAX, |last| last.seq));
            insert.execute(params![nonce.as_bytes(), json(answer), seq])?;
        }
        transaction.commit()
    }

    /// Drops the events up to `last`, once they are enough to be worth a pass over the tables.
    pub fn forget(&mut self, last: u64) -> Result<()> {
        let ends = "SELECT (SELECT min(seq) FROM events), (SELECT max(seq) FROM events)";
        let ends = self
            .connection
            .query_row(ends, [], |row| <(Option<i64>, Option<i64>)>::try_from(row))?;
        let ((Some(oldest), Some(newest)), last) = (ends, number(last)) else { return Ok(()) };
        if last >= oldest + (newest - oldest) / 8 {
            for table in ["events", "mentions", "answers"] {
                self.connection.execute(&format!("DELETE FROM {table} WHERE seq <= ?"), [last])?;
            }
        }
        Ok(())
    }

    pub fn events(
        &self,
        rollout: &RolloutId,
        host: Option<&HostName>,
        after: u64,
        limit: u32,
    ) -> Result<Vec<Event>> {
        let mut query = self.connection.prepare_cached(match host {
            Some(_) => {
                "SELECT event FROM mentions m JOIN events USING (seq)
                 WHERE host = ?1 AND m.rollout = ?2 AND m.seq > ?3 ORDER BY m.seq LIMIT ?4"
            }
            None => {
                "SELECT event FROM events WHERE rollout = ?2 AND seq > ?3 ORDER BY seq LIMIT ?4"
            }
        })?;
        let host = host.map(HostName::as_str);
        query
            .query_map(params![host, rollout.to_string(), number(after), limit], |row| {
                parse(&row.get::<_, String>(0)?)
            })?
            .collect()
    }

    pub fn answer(&self, nonce: Digest) -> Result<Option<Answer>> {
        let mut query =
            self.connection.prepare_cached("SELECT answer FROM answers WHERE nonce = ?")?;
        query.query_row([nonce.as_bytes()], |row| parse(&row.get::<_, String>(0)?)).optional()
    }
}

pub(super) fn number(sequence: u64) -> i64 {
    sequence.try_into().unwrap_or(i64::MAX)
}

pub(super) fn kind_name(kind: EventKind) -> String {
    json(&kind).replace('"', "")
}

fn json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("it is plain data")
}

pub(super) fn parse<T: DeserializeOwned>(text: &str) -> Result<T> {
    let damaged = |error: serde_json::Error| {
        rusqlite::Error::FromSqlConversionFailure(0, rusqlite::types::Type::Text, error.into())
    };
    serde_json::from_str(text).map_err(damaged)
}

#[cfg(test)]
mod tests {
    use nixfleet_proto::time::Timestamp;

    use super::*;

    fn event(seq: u64, rollout: &str, hosts: &[&str]) -> Event {
        let hosts: Vec<HostName> = hosts.iter().map(|name| name.parse().unwrap()).collect();
        let (host, hosts) =
            if hosts.len() == 1 { (hosts.first().cloned(), vec![]) } else { (None, hosts) };
        Event {
            seq,
            ts: Timestamp::UNIX_EPOCH,
            kind: EventKind::Host,
            rollout: rollout.parse().ok(),
            attempt: None,
            wave: None,
            host,
            hosts,
            transition: None,
            from: None,
            to: None,
            alert: None,
            failed_checks: None,
            reason: "'; DROP TABLE events; --".into(),
            budgets: [].into(),
        }
    }

    #[test]
    fn events_are_paged_by_rollout_and_by_any_host_that_they_name() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("model");
        fs::write(&path, "not a database").unwrap();
        let mut model = Tables::create(&path).unwrap();
        let events = [
            event(1, "c@1", &[]),
            event(2, "c@1", &["a", "b"]),
            event(3, "c@2", &["a"]),
            event(4, "", &["a"]),
            event(5, "c@1", &["a"]),
        ];
        model.add(&events, &[]).unwrap();
        let page = |host: Option<&str>, after, limit| -> Vec<u64> {
            let host = host.map(|name| name.parse().unwrap());
            let found = model.events(&"c@1".parse().unwrap(), host.as_ref(), after, limit).unwrap();
            found.iter().map(|event| event.seq).collect()
        };
        assert_eq!(page(None, 0, 10), [1, 2, 5]);
        assert_eq!(page(None, 1, 1), [2]);
        assert_eq!(page(Some("a"), 0, 10), [2, 5]);
        assert_eq!(page(Some("b"), 0, 10), [2]);
        assert!(page(Some("a"), u64::MAX, 10).is_empty());
    }

    #[test]
    fn an_unreadable_event_is_an_error_and_old_events_can_be_dropped() {
        let dir = tempfile::tempdir().unwrap();
        let mut model = Tables::create(&dir.path().join("model")).unwrap();
        model.add(&[1, 2, 3].map(|seq| event(seq, "c@1", &["a"])), &[]).unwrap();
        let all = |model: &Tables| model.events(&"c@1".parse().unwrap(), None, 0, 9);
        let change = "UPDATE events SET event = replace(event, 'seq', 'sex') WHERE seq = 2";
        model.connection.execute(change, []).unwrap();
        assert!(all(&model).is_err());
        model.forget(2).unwrap();
        assert_eq!(all(&model).unwrap(), [event(3, "c@1", &["a"])]);
    }

    #[test]
    fn the_first_answer_to_a_command_stands() {
        let dir = tempfile::tempdir().unwrap();
        let mut model = Tables::create(&dir.path().join("model")).unwrap();
        let answer = |done| (Digest::of("nonce"), Answer { done, message: "".into() });
        assert_eq!(model.answer(Digest::of("nonce")), Ok(None));
        model.add(&[], &[answer(true), answer(false)]).unwrap();
        assert_eq!(model.answer(Digest::of("nonce")), Ok(Some(answer(true).1)));
    }
}
