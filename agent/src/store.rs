//! The agent's SQLite file: its state, the newest trust, and the reports still to send.

use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use nixfleet_agent_machine::State;
use nixfleet_proto::{Text, report::Report};
use rusqlite::{Connection, OpenFlags, OptionalExtension};
use serde::{Serialize, de::DeserializeOwned};

use crate::{Error, reserve};

const FILE: &str = "state.sqlite";
const VERSION: u32 = 1;
const SCHEMA: &str = "
    BEGIN;
    CREATE TABLE IF NOT EXISTS record (name TEXT PRIMARY KEY, json TEXT NOT NULL) STRICT;
    CREATE TABLE IF NOT EXISTS outbox (sequence INTEGER PRIMARY KEY, json TEXT NOT NULL) STRICT;
    PRAGMA user_version = 1;
    COMMIT;";
const SETTINGS: &str = "
    PRAGMA journal_mode = WAL;
    PRAGMA wal_autocheckpoint = 64;
    PRAGMA fullfsync = ON;
    PRAGMA cache_size = -256;";

/// What is stored, one of each.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Record {
    State,
    Trust,
    /// The newest report, for `status`.
    Report,
    /// What is wrong with the bus, for `status`.
    Bus,
    /// The host's public key, and whether that waits for approval, for `status`.
    Login,
    /// The last few names under which the bus has let the host in.
    Names,
}

#[derive(Debug)]
pub struct Store {
    db: Connection,
    /// `None` in memory.
    dir: Option<PathBuf>,
}

impl Store {
    /// Opens or creates the state in a folder whose [`StateLock`](crate::StateLock) is held.
    pub fn open(dir: &Path) -> Result<Self, Error> {
        reserve::spend_on(dir, || Self::try_open(dir))
    }

    fn try_open(dir: &Path) -> Result<Self, Error> {
        let store = Self::connect(dir, OpenFlags::SQLITE_OPEN_CREATE)?;
        store.db.execute_batch(SETTINGS).map_err(|error| store.unreadable(error))?;
        if store.version()? == 0 {
            store.db.execute_batch(SCHEMA).map_err(Error::file("write", &store.path()))?;
        }
        store.renew_reserve();
        Ok(store)
    }

    /// For an agent that need not outlive its process.
    pub fn in_memory() -> Self {
        let db = Connection::open_in_memory().and_then(|db| db.execute_batch(SCHEMA).map(|()| db));
        Self { db: db.expect("an empty database takes the schema"), dir: None }
    }

    /// Opens the store for reading, while an agent may be running.
    pub(crate) fn open_existing(dir: &Path) -> Result<Self, Error> {
        if !fs::exists(dir.join(FILE)).map_err(Error::file("read", dir))? {
            return Err(Error::NoState(dir.to_owned()));
        }
        // Even a reader needs room, for the index of SQLite's write-ahead log.
        let open = || Self::connect(dir, OpenFlags::empty()).and_then(|it| Ok((it.version()?, it)));
        match reserve::spend_on(dir, open)? {
            (0, _) => Err(Error::NoState(dir.to_owned())),
            (_, store) => Ok(store),
        }
    }

    fn connect(dir: &Path, flags: OpenFlags) -> Result<Self, Error> {
        let path = dir.join(FILE);
        let db = Connection::open_with_flags(&path, flags | OpenFlags::SQLITE_OPEN_READ_WRITE)
            .and_then(|db| db.busy_timeout(Duration::from_secs(10)).map(|()| db))
            .map_err(Error::file("open", &path))?;
        Ok(Self { db, dir: Some(dir.to_owned()) })
    }

    fn version(&self) -> Result<u32, Error> {
        match self.db.pragma_query_value(None, "user_version", |row| row.get(0)) {
            Ok(version) if version <= VERSION => Ok(version),
            Ok(version) => Err(Error::file("read", &self.path())(format!(
                "it has version {version}, and this agent reads version {VERSION}; upgrade nixfleet"
            ))),
            Err(error) => Err(self.unreadable(error)),
        }
    }

    pub(crate) fn read<T: DeserializeOwned>(&self, record: Record) -> Result<Option<T>, Error> {
        let select = "SELECT json FROM record WHERE name = ?1";
        let json = self.db.query_row(select, [record.name()], |row| row.get::<_, String>(0));
        let json = json.optional().map_err(|error| self.unreadable(error))?;
        json.map(|json| serde_json::from_str(&json).map_err(|error| self.unreadable(error)))
            .transpose()
    }

    pub(crate) fn unsent(&self) -> Result<Vec<Report>, Error> {
        let select = || -> rusqlite::Result<Vec<String>> {
            let mut rows = self.db.prepare("SELECT json FROM outbox ORDER BY sequence")?;
            rows.query_map([], |row| row.get(0))?.collect()
        };
        let rows = select().map_err(|error| self.unreadable(error))?;
        // Skip unreadable reports, as the next report supersedes them.
        Ok(rows.iter().filter_map(|json| serde_json::from_str(json).ok()).collect())
    }

    /// Stores a state together with the reports that tell of it.
    pub(crate) fn save(&mut self, state: &State, unsent: &[Report]) -> Result<(), Error> {
        self.write("FULL", |db| {
            put(db, Record::State, state)?;
            db.execute("DELETE FROM outbox", [])?;
            for report in unsent {
                let row = (report.sequence.cast_signed(), encode(report));
                db.execute("INSERT OR REPLACE INTO outbox VALUES (?1, ?2)", row)?;
            }
            unsent.last().map_or(Ok(()), |newest| put(db, Record::Report, newest))
        })
    }

    pub(crate) fn put(&mut self, record: Record, value: &impl Serialize) -> Result<(), Error> {
        self.write("FULL", |db| put(db, record, value))
    }

    /// Deletes sent reports without an fsync, as sending one twice does no harm.
    pub(crate) fn forget_sent(&mut self, sequence: u64) -> Result<(), Error> {
        let delete = "DELETE FROM outbox WHERE sequence <= ?1";
        self.write("NORMAL", |db| db.execute(delete, [sequence.cast_signed()]).map(drop))
    }

    fn write(
        &mut self,
        synchronous: &str,
        change: impl Fn(&Connection) -> rusqlite::Result<()>,
    ) -> Result<(), Error> {
        let mut attempt = || {
            self.db.pragma_update(None, "synchronous", synchronous)?;
            let transaction = self.db.transaction()?;
            change(&transaction)?;
            transaction.commit()
        };
        let result = match &self.dir {
            Some(dir) => reserve::spend_on(dir, attempt),
            None => attempt(),
        };
        result.map_err(Error::file("write", &self.path()))
    }

    pub(crate) fn renew_reserve(&self) {
        self.dir.iter().for_each(|dir| reserve::renew(dir));
    }

    fn path(&self) -> PathBuf {
        self.dir.as_deref().unwrap_or(Path::new("")).join(FILE)
    }

    fn unreadable(&self, detail: impl std::fmt::Display) -> Error {
        Error::State { path: self.path(), detail: Text::new(detail) }
    }
}

impl Record {
    fn name(self) -> &'static str {
        match self {
            Self::State => "state",
            Self::Trust => "trust",
            Self::Report => "report",
            Self::Bus => "bus",
            Self::Login => "login",
            Self::Names => "names",
        }
    }
}

fn put(db: &Connection, record: Record, value: &impl Serialize) -> rusqlite::Result<()> {
    let row = (record.name(), encode(value));
    db.execute("INSERT OR REPLACE INTO record VALUES (?1, ?2)", row).map(drop)
}

fn encode(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("the state is plain data")
}
