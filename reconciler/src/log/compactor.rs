//! Takes snapshots, and drops what lies behind them. All of it runs beside the tick.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use nixfleet_bus::{
    BusError,
    control::{Checkpoint, ControlClient, Kept, StreamEnds},
};
use nixfleet_manifests::VerifiedRelease;
use nixfleet_planner::State;
use nixfleet_proto::{Digest, Version, log::Entry, time::Timestamp};
use nixfleet_reconciler_machine::Replica;
use tokio::task::{JoinSet, spawn_blocking};

use super::LogFollower;
use crate::{Error, event_index::EventIndex};

/// So that a damaged one, or two, cost only time.
const SNAPSHOTS: usize = 3;
/// A start folds about this much after its snapshot, or as much as that holds if it is more.
const SMALLEST_STRETCH_BYTES: u64 = 4 << 20;
const LONGEST_STRETCH: Duration = Duration::from_secs(86400);

/// How much of the log is kept, with the releases that it names. The tighter limit holds.
#[derive(Debug, Clone, Copy)]
pub struct Retention {
    pub age: Duration,
    pub bytes: u64,
}

pub(super) struct Compactor {
    pub retention: Retention,
    origin: Option<Digest>,
    /// Of all entries and releases so far.
    bytes: u64,
    /// The releases that entries have named, with the last entry that did.
    named: BTreeMap<Digest, u64>,
    /// The releases that a start from the last snapshot would read.
    needed: BTreeSet<Digest>,
    /// `bytes` and the time at the last snapshot, and its size.
    last: (u64, Timestamp, u64),
    /// A snapshot was found damaged, or the bus is full.
    is_owed: bool,
    /// Gives the size of its snapshot, and the sequence at which the log now begins.
    task: JoinSet<(Option<u64>, u64)>,
}

impl Compactor {
    pub fn new(retention: Retention, is_owed: bool) -> Self {
        let (named, last, task) = (BTreeMap::new(), (0, Timestamp::MAX, 0), JoinSet::new());
        Self {
            retention,
            origin: None,
            bytes: 0,
            named,
            needed: BTreeSet::new(),
            last,
            is_owed,
            task,
        }
    }

    pub fn start_from(&mut self, checkpoint: &Checkpoint, size: usize, is_owed: bool) {
        let (origin, last) =
            (Some(checkpoint.origin), (checkpoint.bytes, checkpoint.at, size as u64));
        *self = Self {
            origin,
            needed: checkpoint.in_use.clone(),
            bytes: checkpoint.bytes,
            last,
            ..Self::new(self.retention, is_owed)
        };
    }

    pub fn count(
        &mut self,
        entry: &Entry,
        digest: Digest,
        size: usize,
        named: &[Arc<VerifiedRelease>],
    ) {
        self.origin.get_or_insert(digest);
        self.last.1 = self.last.1.min(entry.at);
        self.bytes += size as u64;
        for release in named {
            self.named.insert(release.release().digest, entry.sequence);
            self.needed.insert(release.release().digest);
            self.bytes += release.files().iter().map(|(_, bytes)| bytes.len() as u64).sum::<u64>();
        }
    }

    fn is_due(&mut self, now: Timestamp) -> bool {
        if let Some(Ok((size, base))) = self.task.try_join_next() {
            self.last.2 = size.unwrap_or(self.last.2);
            self.named.retain(|_, sequence| *sequence > base);
        }
        let (bytes, at, size) = self.last;
        let stretch = size.max(SMALLEST_STRETCH_BYTES).min(self.retention.bytes / 8);
        let is_old = age(at, now) >= LONGEST_STRETCH.min(self.retention.age / 4);
        let grown = self.bytes - bytes;
        self.task.is_empty() && (self.is_owed || (grown > 0 && (grown >= stretch || is_old)))
    }
}

fn age(at: Timestamp, now: Timestamp) -> Duration {
    now.duration_since(at).try_into().unwrap_or_default()
}

impl LogFollower {
    /// Has all that retention allows dropped now, which may be all that a full bus needs.
    pub async fn make_room(&mut self, replica: &Replica, now: Timestamp) -> Result<(), Error> {
        self.compactor.is_owed = true;
        self.compact(replica, now, true).await
    }

    /// Ends the snapshot that is being taken, and takes one more if that is due.
    pub async fn finish_compacting(
        &mut self,
        replica: &Replica,
        now: Timestamp,
    ) -> Result<(), Error> {
        self.compactor.task.join_next().await;
        self.compact(replica, now, true).await?;
        self.compactor.task.join_next().await;
        Ok(())
    }

    /// Starts a snapshot if one is due. A standby only lets its event index follow the log's cut.
    pub async fn compact(
        &mut self,
        replica: &Replica,
        now: Timestamp,
        leads: bool,
    ) -> Result<(), Error> {
        // So that a start never depends on a release that is no longer needed.
        self.compactor.is_owed |=
            leads && self.compactor.needed.iter().any(|it| replica.release(*it).is_none());
        let (true, Some(origin), Some(head)) =
            (self.compactor.is_due(now), self.compactor.origin, replica.head())
        else {
            return Ok(());
        };
        let (bus, index, state) = (self.bus.clone(), self.index.clone(), replica.state().clone());
        if !leads {
            self.compactor.task.spawn(async move { (None, follow_cut(&bus, index).await) });
        } else if let Some(place) = self.log.place().await? {
            let checkpoint = Checkpoint {
                version: Version,
                origin,
                sequence: state.sequence(),
                head,
                at: state.at(),
                place,
                events: state.events(),
                bytes: self.compactor.bytes,
                release: state.release().map(|release| release.digest),
                in_use: state.releases_in_use(),
                named: BTreeSet::new(),
                enrolled: None,
            };
            self.compactor.needed.clone_from(&checkpoint.in_use);
            let (named, retention) = (self.compactor.named.clone(), self.compactor.retention);
            let (stream_ends, last_size) =
                (bus.stream_ends().await?, self.compactor.last.2 as usize);
            let compaction =
                Compaction { state, last_size, checkpoint, named, stream_ends, retention, now };
            self.compactor.task.spawn(async move {
                let size = compaction.run(&bus).await.inspect_err(|error| {
                    tracing::warn!("the log stays as it is until the next snapshot: {error}");
                });
                (size.ok(), follow_cut(&bus, index).await)
            });
            self.compactor.is_owed = false;
        }
        self.compactor.is_owed &= leads;
        self.compactor.last = (self.compactor.bytes, now, self.compactor.last.2);
        Ok(())
    }
}

/// Gives the sequence after which the log begins.
async fn follow_cut(bus: &ControlClient, index: Arc<EventIndex>) -> u64 {
    let Ok((Some(base), _)) = bus.history().await else { return 0 };
    let _ = spawn_blocking(move || index.forget(base.events, base.at)).await;
    base.sequence
}

/// One snapshot, and the removal of what is then needless.
struct Compaction {
    state: Arc<State>,
    /// Of the snapshot before.
    last_size: usize,
    checkpoint: Checkpoint,
    named: BTreeMap<Digest, u64>,
    stream_ends: StreamEnds,
    retention: Retention,
    now: Timestamp,
}

impl Compaction {
    async fn run(self, bus: &ControlClient) -> Result<u64, BusError> {
        let Self { state, last_size, mut checkpoint, named, stream_ends, retention, now } = self;
        let found = bus.checkpoints().await?;
        let is_earlier = |other: &Checkpoint| {
            other.origin == checkpoint.origin && other.sequence < checkpoint.sequence
        };
        let mut checkpoints: Vec<_> = found.sound.into_iter().filter(is_earlier).collect();
        let mut snapshots: Vec<_> = bus.snapshots().await?.into_iter().filter(is_earlier).collect();
        let previous = checkpoints.last().map_or(0, |last| last.sequence);
        checkpoint.named =
            named.into_iter().filter(|(_, at)| *at > previous).map(|(it, _)| it).collect();

        let (read, hosts) = (state.read(), state.listed_hosts().cloned().collect());
        let enrolled = bus.store_enrolled(state.enrolled_keys()).await;
        let snapshot = spawn_blocking(move || state.snapshot_with_capacity(2 * last_size));
        let snapshot = snapshot.await.expect("it does not panic");
        // Even if this fails, as on a full disk, what is dropped below may make room.
        let stored = async {
            checkpoint.enrolled = enrolled?;
            bus.store_snapshot(&checkpoint, &snapshot).await
        };
        let stored = stored.await;
        let size = snapshot.len() as u64;
        drop(snapshot);
        if stored.is_ok() {
            tracing::debug!("stored a snapshot after entry {}", checkpoint.sequence);
            snapshots.insert(0, checkpoint.clone());
        }
        snapshots.truncate(SNAPSHOTS);
        checkpoints.push(checkpoint);

        let base = base(&checkpoints, snapshots.last(), retention, now);
        let checkpoints = &checkpoints[base.unwrap_or(0)..];
        let base = base.map(|_| &checkpoints[0]);
        let mut damaged = found.damaged;
        damaged.retain(|sequence| base.is_none_or(|base| *sequence > base.sequence));
        let named = checkpoints[usize::from(base.is_some())..]
            .iter()
            .flat_map(|checkpoint| &checkpoint.named);
        let releases =
            checkpoints.iter().flat_map(|checkpoint| &checkpoint.in_use).chain(named).copied();
        let releases = damaged.is_empty().then(|| releases.collect());
        let (damaged, snapshots) = (&damaged[..], &snapshots[..]);
        bus.keep_only(Kept {
            stream_ends,
            base,
            checkpoints,
            damaged,
            snapshots,
            releases,
            hosts,
            read,
        })
        .await?;
        stored.map(|()| size)
    }
}

/// The newest of `marks` before which nothing need be kept. It is never after a kept snapshot.
fn base(
    checkpoints: &[Checkpoint],
    oldest: Option<&Checkpoint>,
    kept: Retention,
    now: Timestamp,
) -> Option<usize> {
    let (newest, oldest) = (checkpoints.last()?, oldest?);
    checkpoints.iter().rposition(|checkpoint| {
        let is_surplus = newest.bytes.saturating_sub(checkpoint.bytes) >= kept.bytes;
        checkpoint.sequence <= oldest.sequence
            && (is_surplus || age(checkpoint.at, now) >= kept.age)
    })
}

#[cfg(test)]
mod tests {
    use nixfleet_bus::control::EntryId;
    use nixfleet_proto::time::after;

    use super::*;

    #[test]
    fn the_log_is_cut_by_age_or_by_size_but_never_past_a_kept_snapshot() {
        let (digest, day) =
            (Digest::of(""), |day| after(Timestamp::UNIX_EPOCH, day as i64 * 86400));
        let checkpoint = |number: u64| Checkpoint {
            version: Version,
            origin: digest,
            sequence: number,
            head: digest,
            at: day(number),
            place: EntryId { position: number, digest },
            events: 0,
            bytes: number * 100,
            release: None,
            in_use: [].into(),
            named: [].into(),
            enrolled: None,
        };
        let checkpoints: Vec<_> = (0..=10).map(checkpoint).collect();
        let cut = |days: u64, bytes, oldest: Option<usize>| {
            let kept = Retention { age: Duration::from_secs(days * 86400), bytes };
            base(&checkpoints, oldest.map(|at| &checkpoints[at]), kept, day(10))
        };
        assert_eq!(cut(90, 5000, Some(8)), None);
        assert_eq!(cut(6, 5000, Some(8)), Some(4));
        assert_eq!(cut(6, 450, Some(8)), Some(5));
        assert_eq!(cut(0, 0, Some(8)), Some(8));
        assert_eq!(cut(0, 0, None), None);
    }
}
