//! Finds the newest state to fold on from: a snapshot that is sound, or else the log's start.

use nixfleet_bus::{
    BusError,
    control::{Checkpoint, ControlClient, Log},
};
use nixfleet_planner::Snapshot;
use nixfleet_proto::{Text, Version, intent::Epoch};
use nixfleet_reconciler_machine::{LogEnd, Replica};
use tokio::task::{JoinSet, spawn_blocking};

use super::{Compactor, END, LogFollower, empty_replica, fetch_release};
use crate::{Error, Machine, event_index::EventIndex};

impl LogFollower {
    /// Forgets all that was folded.
    pub(super) async fn open(&mut self, machine: &mut Machine) -> Result<(), Error> {
        let mut passed_over = false;
        // It is read before the log, which a leader may be adding to.
        let end =
            self.bus.bookmark(END).await?.and_then(|bytes| serde_json::from_slice(&bytes).ok());
        let mut reached = Vec::from_iter(end);
        for checkpoint in self.bus.snapshots().await? {
            let Some(log) = self.bus.log_after(checkpoint.place).await? else {
                // Any epoch that began after the snapshot has dealt with its loss.
                let epoch = Epoch(checkpoint.at.as_millisecond());
                reached.push(LogEnd { version: Version, epoch, sequence: checkpoint.sequence });
                passed_over = true;
                continue;
            };
            match self.restore(&checkpoint).await {
                Ok((replica, size)) => {
                    tracing::debug!(
                        "starting from the snapshot after entry {}",
                        checkpoint.sequence
                    );
                    self.compactor.start_from(&checkpoint, size, passed_over);
                    self.begin(machine, replica, log, reached);
                    return Ok(());
                }
                Err(error) if error.is_transient() => return Err(error),
                Err(error) => tracing::warn!("{error}; an earlier state is folded on instead"),
            }
            passed_over = true;
        }
        let log = match self.bus.history().await {
            Ok((None, log)) => log,
            Ok((Some(_), _)) | Err(BusError::LogTrimmed) => {
                return Err(Error::NoSnapshot);
            }
            Err(error) => return Err(error.into()),
        };

        self.compactor = Compactor::new(self.compactor.retention, passed_over);
        let replica = empty_replica(machine.replica().state().fleet());
        self.begin(machine, replica, log, reached);
        Ok(())
    }

    /// Also gives the snapshot's size.
    async fn restore(&self, checkpoint: &Checkpoint) -> Result<(Replica, usize), Error> {
        let unusable = |detail| Error::Snapshot { sequence: checkpoint.sequence, detail };
        // Each of the two takes a core for a while.
        let mut reading = JoinSet::from_iter([read(self.bus.clone(), checkpoint.clone())]);
        let mut releases = Vec::new();
        for digest in &checkpoint.in_use {
            releases.push(fetch_release(&self.bus, *digest).await?);
        }
        let read = reading.join_next().await.expect("the set has a task");
        let (snapshot, size) = read.map_err(|panic| unusable(Text::new(panic)))??;
        let release = releases
            .iter()
            .map(|it| it.release())
            .find(|it| Some(it.digest) == snapshot.release())
            .cloned();
        let state = snapshot.restore(release).map_err(|error| unusable(Text::new(error)))?;
        match state.sequence() == checkpoint.sequence {
            true => Ok((Replica::new(state, Some(checkpoint.head), &releases), size)),
            false => Err(unusable(format!("it is of entry {}", state.sequence()).into())),
        }
    }

    fn begin(&mut self, machine: &mut Machine, replica: Replica, log: Log, reached: Vec<LogEnd>) {
        (self.log, self.is_live, self.indexer) = (log, false, JoinSet::new());
        self.unfolded.clear();
        self.index = EventIndex::create(&self.index_path, replica.state().sequence()).into();
        machine.open(replica, reached);
    }
}

/// Also gives its size.
async fn read(bus: ControlClient, checkpoint: Checkpoint) -> Result<(Snapshot, usize), Error> {
    let unusable = |detail| Error::Snapshot { sequence: checkpoint.sequence, detail };
    let bytes = bus.snapshot(&checkpoint).await?;
    let bytes = bytes.ok_or_else(|| unusable("a part of it is missing".into()))?;
    let size = bytes.len();
    let snapshot = spawn_blocking(move || Snapshot::parse(&bytes)).await;
    let snapshot = snapshot.map_err(|panic| unusable(Text::new(panic)))?;
    Ok((snapshot.map_err(|error| unusable(Text::new(error)))?, size))
}
