//! The log, and all that follows from it. The state changes only by folding a stored entry.

use std::{
    collections::{BTreeSet, VecDeque},
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use nixfleet_bus::control::{ControlClient, Log};
use nixfleet_planner::{Releases, State, answers, apply, events};
use nixfleet_proto::{
    Digest, FleetName, HostName, Text, Version,
    intent::Epoch,
    log::{Decision, Entry, Fact, ReadPositions},
    time::Timestamp,
    view::{Event, EventKind},
};

use crate::{
    Error,
    handle::{POISONED, Shared},
    read_model::ReadModel,
    releases::ReleaseCache,
};

/// A full disk makes each rebuild fail, and each reads the whole log.
const REBUILD_PAUSE: Duration = Duration::from_secs(60);

pub(crate) struct Ledger {
    pub shared: Arc<Shared>,
    pub releases: ReleaseCache,
    /// Ahead of the log's where all that was read since was dropped.
    pub read: ReadPositions,
    /// The hosts whose intent the bus, or the host itself, may lack.
    pub unsent: BTreeSet<HostName>,
    bus: ControlClient,
    log: Log,
    /// Read from the log, and waiting for their releases.
    unfolded: VecDeque<Vec<u8>>,
    /// Of the last entry's bytes.
    head: Option<Digest>,
    /// Whether entries are news, or the history that a start reads.
    live: bool,
    read_model_path: PathBuf,
    rebuilt: Option<Instant>,
}

impl Ledger {
    pub fn new(bus: ControlClient, fleet: FleetName, read_model_path: PathBuf) -> Self {
        let epoch = Epoch(Timestamp::now().as_millisecond());
        let ledger = Self {
            shared: Arc::new(Shared::new(State::new(fleet, epoch), bus.clone())),
            releases: ReleaseCache::default(),
            read: ReadPositions::default(),
            unsent: BTreeSet::new(),
            log: bus.log(),
            bus,
            unfolded: VecDeque::new(),
            head: None,
            live: false,
            read_model_path,
            rebuilt: None,
        };
        *ledger.shared.read_model() = ledger.empty_read_model();
        ledger
    }

    /// Folds what the log holds beyond the state: its history at a start, a rival's entries, or
    /// an entry of our own whose acknowledgement was lost.
    pub async fn catch_up(&mut self) -> Result<(), Error> {
        loop {
            while let Some(bytes) = self.unfolded.front() {
                let sequence = self.shared.state().sequence() + 1;
                let (entry, digest) = (parse(bytes, sequence)?, Digest::of(bytes));
                let releases = self.releases.load(&self.bus, &entry.facts).await?;
                self.fold(&entry, digest, &releases)?;
                self.unfolded.pop_front();
            }
            self.unfolded = self.log.read().await?.into();
            if self.unfolded.is_empty() {
                break;
            }
        }
        if !std::mem::replace(&mut self.live, true) {
            // The last reconciler may have died between a commit and its intents.
            self.unsent = self.shared.state().hosts_with_intents().into_iter().collect();
        }
        Ok(())
    }

    /// Writes one entry, unless it would be empty.
    pub async fn commit(
        &mut self,
        at: Timestamp,
        read: ReadPositions,
        facts: Vec<Fact>,
        decisions: Vec<Decision>,
    ) -> Result<(), Error> {
        if facts.is_empty() && decisions.is_empty() {
            self.read = read;
            return Ok(());
        }
        let releases = self.releases.load(&self.bus, &facts).await?;
        let (sequence, epoch) = {
            let state = self.shared.state();
            (state.sequence() + 1, state.epoch())
        };
        let previous = self.head;
        let entry =
            Entry { version: Version, sequence, epoch, previous, at, read, facts, decisions };
        let bytes = serde_json::to_vec(&entry).expect("an entry is plain data");
        let digest = Digest::of(&bytes);
        self.log.append(bytes.into()).await?;
        self.fold(&entry, digest, &releases)
    }

    fn fold(&mut self, entry: &Entry, digest: Digest, releases: &Releases) -> Result<(), Error> {
        let mut state = self.shared.state.write().expect(POISONED);
        let sequence = state.sequence() + 1;
        let unusable = |detail| Error::Entry { sequence, detail };
        if entry.previous != self.head {
            return Err(unusable("it does not follow from the entry before it".into()));
        }
        if self.live {
            self.shared.meters.count_entry(&state, entry);
        }
        let applied = apply(&mut state, entry, releases).map_err(|e| unusable(Text::new(e)))?;
        let events = events(entry, applied.first_event);
        // Under the state's lock, so that whoever sees a state also finds its events.
        self.shared.with_read_model(|model| model.add(&events, &answers(entry)));
        self.releases.keep_only(&state.releases_in_use());
        drop(state);
        (self.head, self.read) = (Some(digest), entry.read);
        self.unsent.extend(applied.intents);
        if self.live {
            events.iter().for_each(log_line);
        }
        self.shared.folded.send_replace(sequence);
        Ok(())
    }

    pub async fn send_intents(&mut self) -> Result<(), Error> {
        // A few at a time, so that an error repeats little.
        while !self.unsent.is_empty() {
            let hosts: Vec<_> = self.unsent.iter().take(1024).cloned().collect();
            let intents = {
                let state = self.shared.state();
                hosts.iter().filter_map(|host| state.intent(host, &self.releases)).collect()
            };
            self.bus.store_intents(intents).await?;
            for host in &hosts {
                self.unsent.remove(host);
            }
        }
        Ok(())
    }

    /// Makes the read model anew if it has failed.
    pub async fn repair_read_model(&mut self) -> Result<(), Error> {
        let too_soon = self.rebuilt.is_some_and(|at| at.elapsed() < REBUILD_PAUSE);
        if self.shared.read_model().is_some() || too_soon {
            return Ok(());
        }
        self.rebuilt = Some(Instant::now());
        let Some(mut model) = self.empty_read_model() else { return Ok(()) };
        let (mut log, mut unread) = (self.bus.log(), VecDeque::new());
        let (last, mut first_event) = (self.shared.state().sequence(), 1);
        for sequence in 1..=last {
            if unread.is_empty() {
                unread = log.read().await?.into();
            }
            let entry = parse(&unread.pop_front().unwrap_or_default(), sequence)?;
            let events = events(&entry, first_event);
            first_event += events.len() as u64;
            if let Err(error) = model.add(&events, &answers(&entry)) {
                self.complain(&error);
                return Ok(());
            }
        }
        *self.shared.read_model() = Some(model);
        Ok(())
    }

    fn empty_read_model(&self) -> Option<ReadModel> {
        ReadModel::create(&self.read_model_path).inspect_err(|error| self.complain(error)).ok()
    }

    fn complain(&self, error: &rusqlite::Error) {
        let path = self.read_model_path.display();
        tracing::error!(
            "cannot write {path}: {error}; rollouts go on, but events cannot be listed"
        );
    }
}

fn parse(bytes: &[u8], sequence: u64) -> Result<Entry, Error> {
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
