//! The log, and all that follows from it. The state changes only by folding a stored entry.

mod backfill;
mod intents;
mod keeper;
mod open;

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
use tokio::task::JoinSet;

use self::keeper::Keeper;
pub use self::keeper::Retention;
use crate::{
    Error,
    handle::{POISONED, Shared},
    releases::ReleaseCache,
};

pub(crate) struct Ledger {
    pub shared: Arc<Shared>,
    pub releases: ReleaseCache,
    /// Ahead of the log's where all that was read since was dropped.
    pub read: ReadPositions,
    /// The hosts whose intent the bus, or the host itself, may lack.
    pub unsent: BTreeSet<HostName>,
    /// Those of them whose last report was lost on its way to the log.
    pub unreported: BTreeSet<HostName>,
    /// Set when another reconciler's takeover is read.
    pub shows_a_rival: bool,
    /// The hosts whose intent on the bus has yet to be compared with the state. `None` is all.
    doubted: Option<Vec<HostName>>,
    bus: ControlClient,
    log: Log,
    /// Whether `log` goes on from the state.
    is_open: bool,
    keeper: Keeper,
    /// Read from the log, and waiting for their releases.
    unfolded: VecDeque<Vec<u8>>,
    /// Of the last entry's bytes.
    head: Option<Digest>,
    /// Whether entries are news, or the history that a start reads.
    live: bool,
    read_model_path: PathBuf,
    /// When the read model was last made anew, and the pause before the next time.
    rebuilt: Option<(Instant, Duration)>,
    backfill: Option<JoinSet<()>>,
}

impl Ledger {
    pub fn new(
        bus: ControlClient,
        fleet: FleetName,
        read_model_path: PathBuf,
        retention: Retention,
    ) -> Self {
        let epoch = Epoch(Timestamp::now().as_millisecond());
        Self {
            shared: Arc::new(Shared::new(State::new(fleet, epoch), bus.clone())),
            releases: ReleaseCache::default(),
            read: ReadPositions::default(),
            unsent: BTreeSet::new(),
            unreported: BTreeSet::new(),
            log: bus.log(),
            bus,
            unfolded: VecDeque::new(),
            head: None,
            live: false,
            read_model_path,
            rebuilt: None,
            backfill: None,
            doubted: None,
            shows_a_rival: false,
            is_open: false,
            keeper: Keeper::new(retention, false),
        }
    }

    /// Folds what the log holds beyond the state: its history at a start, a rival's entries, or
    /// an entry of our own whose acknowledgement was lost.
    pub async fn catch_up(&mut self) -> Result<(), Error> {
        if !self.is_open {
            self.open().await?;
        }
        let result = self.fold_unread().await;
        self.is_open = !result.as_ref().is_err_and(Error::loses_the_thread);
        result
    }

    async fn fold_unread(&mut self) -> Result<(), Error> {
        loop {
            while let Some(bytes) = self.unfolded.front() {
                let sequence = self.shared.state().sequence() + 1;
                let (entry, stored) = (parse(bytes, sequence)?, (Digest::of(bytes), bytes.len()));
                let releases = self.releases.load(&self.bus, &entry.facts).await?;
                self.fold(&entry, stored, &releases)?;
                self.unfolded.pop_front();
                let is_takeover = |fact: &Fact| matches!(fact, Fact::Takeover { .. });
                self.shows_a_rival |= self.live && entry.facts.iter().any(is_takeover);
            }
            self.unfolded = self.log.read().await?.into();
            if self.unfolded.is_empty() {
                break;
            }
        }
        self.live = true;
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
        let stored = (Digest::of(&bytes), bytes.len());
        self.log.append(bytes.into()).await?;
        self.fold(&entry, stored, &releases)
    }

    fn fold(
        &mut self,
        entry: &Entry,
        (digest, size): (Digest, usize),
        releases: &Releases,
    ) -> Result<(), Error> {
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
        self.keeper.count(entry, digest, size);
        for release in releases.keys() {
            self.keeper.count_release(entry, *release, self.releases.size(*release));
        }
        // What a start folds behind a snapshot gets its events with the rest of the past.
        let tells = self.live || self.shared.read_model().as_ref().is_some_and(|it| it.is_complete);
        let events = if tells { events(entry, applied.first_event) } else { Vec::new() };
        // Under the state's lock, so that whoever sees a state also finds its events.
        let answers = answers(entry);
        self.shared.with_read_model(|model| model.add(&events, &answers));
        self.shared.remember(answers);
        self.releases.keep_only(&state.releases_in_use());
        drop(state);
        (self.head, self.read) = (Some(digest), entry.read);
        if self.live {
            self.unsent.extend(applied.intents);
            events.iter().for_each(log_line);
        }
        self.shared.folded.send_replace(sequence);
        Ok(())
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
