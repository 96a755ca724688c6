//! Finds the newest state to fold on from: a snapshot that is sound, or else the log's start.

use nixfleet_bus::control::{ControlClient, Log, Mark};
use nixfleet_planner::{Snapshot, State};
use nixfleet_proto::{Text, intent::Epoch, time::Timestamp};
use tokio::task::{JoinSet, spawn_blocking};

use super::{Ledger, keeper::Keeper};
use crate::{Error, handle::POISONED, releases::ReleaseCache};

impl Ledger {
    /// Forgets all that was folded.
    pub(super) async fn open(&mut self) -> Result<(), Error> {
        self.releases = ReleaseCache::default();
        let mut passed_over = false;
        for mark in self.bus.snapshots().await? {
            let Some(log) = self.bus.log_after(mark.place).await? else { continue };
            match self.restore(&mark).await {
                Ok((state, size)) => {
                    tracing::debug!("starting from the snapshot after entry {}", mark.sequence);
                    self.keeper.start_from(&mark, size, passed_over);
                    self.head = Some(mark.head);
                    self.begin(state, log);
                    return Ok(());
                }
                Err(error) if error.is_transient() => return Err(error),
                Err(error) => tracing::warn!("{error}; an earlier state is folded on instead"),
            }
            passed_over = true;
        }
        let log = match self.bus.history().await {
            Ok((None, log)) => log,
            Ok((Some(_), _)) | Err(nixfleet_bus::BusError::LogTrimmed) => {
                return Err(Error::NoSnapshot);
            }
            Err(error) => return Err(error.into()),
        };
        let fleet = self.shared.state().fleet().clone();
        self.keeper = Keeper::new(self.keeper.retention, passed_over);
        self.head = None;
        self.begin(State::new(fleet, Epoch(Timestamp::now().as_millisecond())), log);
        Ok(())
    }

    /// Also gives the snapshot's size.
    async fn restore(&mut self, mark: &Mark) -> Result<(State, usize), Error> {
        let unusable = |detail| Error::Snapshot { sequence: mark.sequence, detail };
        // Each of the two takes a core for a while.
        let mut reading = JoinSet::from_iter([read(self.bus.clone(), mark.clone())]);
        let releases = self.releases.load_each(&self.bus, mark.in_use.clone()).await?;
        let read = reading.join_next().await.expect("the set has a task");
        let (snapshot, size) = read.map_err(|panic| unusable(Text::new(panic)))??;
        let release = snapshot.release().and_then(|digest| releases.get(&digest).cloned());
        let state = snapshot.restore(release).map_err(|error| unusable(Text::new(error)))?;
        match state.sequence() == mark.sequence {
            true => Ok((state, size)),
            false => Err(unusable(format!("it is of entry {}", state.sequence()).into())),
        }
    }

    fn begin(&mut self, state: State, log: Log) {
        let (shared, sequence) = (self.shared.clone(), state.sequence());
        (self.log, self.read, self.live) = (log, state.read(), false);
        self.unfolded.clear();
        self.doubt_intents();
        let mut current = shared.state.write().expect(POISONED);
        *current = state;
        self.reset_read_model(sequence == 0);
        drop(current);
        shared.folded.send_replace(sequence);
    }
}

/// Also gives its size.
async fn read(bus: ControlClient, mark: Mark) -> Result<(Snapshot, usize), Error> {
    let unusable = |detail| Error::Snapshot { sequence: mark.sequence, detail };
    let bytes = bus.snapshot(&mark).await?;
    let bytes = bytes.ok_or_else(|| unusable("a part of it is missing".into()))?;
    let size = bytes.len();
    let snapshot = spawn_blocking(move || Snapshot::parse(&bytes)).await;
    let snapshot = snapshot.map_err(|panic| unusable(Text::new(panic)))?;
    Ok((snapshot.map_err(|error| unusable(Text::new(error)))?, size))
}
