//! Reads and appends to the log on the bus, and has the machine fold each stored entry.

mod compactor;
mod open;

use std::{collections::VecDeque, path::PathBuf, sync::Arc};

use nixfleet_bus::control::{ControlClient, Log};
use nixfleet_manifests::{ReleaseFiles, VerifiedRelease};
use nixfleet_planner::{State, answers, events};
use nixfleet_proto::{
    Digest, FleetName, Text,
    intent::Epoch,
    log::{Entry, Fact},
    time::Timestamp,
    view::{Event, EventKind},
};
use nixfleet_reconciler_machine::{LogEnd, Replica};
use tokio::task::JoinSet;

use self::compactor::Compactor;
pub use self::compactor::Retention;
use crate::{Config, Error, Machine, event_index::EventIndex, handle::Shared};

/// The bookmark that says how far the log reaches. No destination of notifications has this name.
const END: &str = "=log-end";

pub(crate) struct LogFollower {
    pub shared: Arc<Shared>,
    bus: ControlClient,
    log: Log,
    /// Whether `log` goes on from the machine's state.
    is_open: bool,
    /// Whether entries are news, and not the history that a start reads.
    is_live: bool,
    /// Read from the log, and waiting for their releases.
    unfolded: VecDeque<Vec<u8>>,
    compactor: Compactor,
    index_path: PathBuf,
    index: Arc<EventIndex>,
    indexer: JoinSet<()>,
}

pub(crate) fn empty_replica(fleet: &FleetName) -> Replica {
    Replica::new(State::new(fleet.clone(), Epoch(Timestamp::now().as_millisecond())), None, &[])
}

impl LogFollower {
    pub fn new(bus: ControlClient, machine: &Machine, config: &Config, has_server: bool) -> Self {
        let index = Arc::<EventIndex>::default();
        Self {
            shared: Arc::new(Shared::new(
                machine.replica().state().clone(),
                index.clone(),
                bus.clone(),
                has_server,
                config.accounts_file.is_some(),
            )),
            log: bus.log(),
            bus,
            is_open: false,
            is_live: false,
            unfolded: VecDeque::new(),
            compactor: Compactor::new(config.retention, false),
            index_path: config.dir.join("read-model.sqlite"),
            index,
            indexer: JoinSet::new(),
        }
    }

    /// Folds what the log holds beyond the state: its history at a start, a rival's entries, or
    /// an entry of our own whose acknowledgement was lost.
    pub async fn catch_up(&mut self, machine: &mut Machine) -> Result<(), Error> {
        if !self.is_open {
            self.open(machine).await?;
        }
        let result = self.fold_unread(machine).await;
        self.is_open = !result.as_ref().is_err_and(Error::needs_reopening);
        result?;
        if !std::mem::replace(&mut self.is_live, true) {
            self.shared.publish(machine.replica().state(), &self.index);
            self.indexer
                .spawn(self.index.clone().maintain(self.index_path.clone(), self.bus.clone()));
        }
        Ok(())
    }

    async fn fold_unread(&mut self, machine: &mut Machine) -> Result<(), Error> {
        loop {
            while let Some(bytes) = self.unfolded.front() {
                let entry = parse(bytes, machine.replica().state().sequence() + 1)?;
                let (stored, mut named) = ((Digest::of(bytes), bytes.len()), Vec::new());
                for fact in &entry.facts {
                    let Fact::Release(digest) = *fact else { continue };
                    named.push(match machine.replica().release(digest) {
                        Some(known) => known.clone(),
                        None => fetch_release(&self.bus, digest).await?,
                    });
                }
                self.fold(machine, &entry, stored, &named)?;
                self.unfolded.pop_front();
            }
            self.unfolded = self.log.read().await?.into();
            if self.unfolded.is_empty() {
                return Ok(());
            }
        }
    }

    /// The release is stored before each try, as retention may have dropped it since the last.
    pub async fn append(
        &mut self,
        machine: &mut Machine,
        entry: &Entry,
        release: Option<Arc<VerifiedRelease>>,
    ) -> Result<(), Error> {
        if let Some(new) = &release {
            self.bus.store_release(new.release().digest, &new.files().to_bundle()).await?;
        }
        let bytes = serde_json::to_vec(entry).expect("an entry is plain data");
        let stored = (Digest::of(&bytes), bytes.len());
        self.log.append(bytes.into()).await?;
        self.fold(machine, entry, stored, release.as_slice())
    }

    pub async fn store_end(&self, end: LogEnd) -> Result<(), Error> {
        Ok(self
            .bus
            .store_bookmark(END, serde_json::to_vec(&end).expect("it is plain data"))
            .await?)
    }

    fn fold(
        &mut self,
        machine: &mut Machine,
        entry: &Entry,
        (digest, size): (Digest, usize),
        named: &[Arc<VerifiedRelease>],
    ) -> Result<(), Error> {
        let sequence = machine.replica().state().sequence() + 1;
        if self.is_live {
            self.shared.metrics.count_entry(machine.replica().state(), entry);
            self.shared.note_login_changes(entry);
        }
        let applied = machine
            .fold(entry, digest, named)
            .map_err(|detail| Error::Entry { sequence, detail })?;
        self.compactor.count(entry, digest, size, named);
        // What a start folds behind a snapshot gets its events with the rest of the past.
        let has_events = self.is_live || self.index.is_complete();
        let events = if has_events { events(entry, applied.first_event) } else { Vec::new() };
        events.iter().filter(|_| self.is_live).for_each(log_line);
        // Before the state is published, so that whoever sees a state also finds its events.
        self.index.push(sequence, events, answers(entry));
        match self.is_live {
            true => self.shared.publish(machine.replica().state(), &self.index),
            false => drop(self.index.flush()),
        }
        Ok(())
    }
}

/// Its signatures are not checked again: the keys may have been rotated since, and the log must
/// fold the same for ever.
async fn fetch_release(bus: &ControlClient, digest: Digest) -> Result<Arc<VerifiedRelease>, Error> {
    let unusable = |detail| Error::Release { digest, detail };
    let bundle = bus.release(digest).await?;
    let bundle = bundle.ok_or_else(|| unusable("the bus does not hold it".into()))?;
    let files = ReleaseFiles::from_bundle(&bundle).map_err(|error| unusable(Text::new(error)))?;
    VerifiedRelease::reopen(files, digest).map(Arc::new).map_err(|error| unusable(Text::new(error)))
}

pub(crate) fn parse(bytes: &[u8], sequence: u64) -> Result<Entry, Error> {
    serde_json::from_slice(bytes).map_err(|e| Error::Entry { sequence, detail: Text::new(e) })
}

fn log_line(event: &Event) {
    macro_rules! line {
        ($level:ident) => {
            tracing::$level!(
                target: "nixfleet::event",
                seq = event.seq,
                kind = serde_json::json!(event.kind).as_str(),
                rollout = event.rollout.as_ref().map(display),
                attempt = event.attempt,
                wave = event.wave,
                host = event.host.as_ref().map(display),
                hosts = (!event.hosts.is_empty()).then_some(event.hosts.len()),
                transition = event.transition.as_deref(),
                budgets = (!event.budgets.is_empty()).then(|| debug(&event.budgets)),
                "{}",
                event.reason
            )
        };
    }
    match event.kind {
        EventKind::Alert | EventKind::Rejection => line!(warn),
        _ => line!(info),
    }
}
