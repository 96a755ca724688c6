//! What the bus stores for the reconcilers: the log, its releases, and the intents. It can be
//! backed up, and put back.

use std::{collections::BTreeMap, sync::Arc};

use nixfleet_manifests::VerifiedRelease;
use nixfleet_planner::{Releases, State, apply, events};
use nixfleet_proto::{
    Digest, FleetName, HostName, Version,
    intent::{Epoch, Intent},
    log::{Entry, Fact, ReadPositions},
};
use nixfleet_reconciler_machine::{LogEnd, ReceivedReport};

use crate::{
    check::Model,
    world::{SECOND, World},
};

#[derive(Clone)]
pub struct Storage {
    pub log: Vec<Arc<Entry>>,
    /// What the log folds to, also while no reconciler runs.
    pub state: Arc<State>,
    pub releases: Releases,
    pub bundles: BTreeMap<Digest, Arc<VerifiedRelease>>,
    pub reports: Vec<ReceivedReport>,
    pub commands: Vec<Vec<u8>>,
    /// Each with the number of its write.
    pub intents: BTreeMap<HostName, (u64, Intent)>,
    pub intent_writes: u64,
    pub end: Option<LogEnd>,
}

pub struct Backup(Storage, Model);

pub fn empty_state() -> State {
    State::new(FleetName::default(), Epoch(1))
}

/// It stands in for the hash of an entry's bytes, which would take most of a run's time.
pub fn digest(entry: &Entry) -> Digest {
    Digest::of(
        [entry.sequence.to_le_bytes(), entry.at.as_millisecond().to_le_bytes()].as_flattened(),
    )
}

impl Storage {
    pub fn new() -> Self {
        let (log, releases, bundles, reports, commands, intents) = Default::default();
        Self {
            log,
            state: empty_state().into(),
            releases,
            bundles,
            reports,
            commands,
            intents,
            intent_writes: 0,
            end: None,
        }
    }

    /// The releases that an entry names.
    pub fn named_by(&self, entry: &Entry) -> Vec<Arc<VerifiedRelease>> {
        let named = entry.facts.iter().filter_map(|fact| match fact {
            Fact::Release(digest) => Some(self.bundles[digest].clone()),
            _ => None,
        });
        named.collect()
    }
}

impl World {
    /// Stores an entry, and checks it. `state` is what the log folds to with it.
    pub fn store_entry(&mut self, entry: Entry, state: Arc<State>) {
        let first_event = self.storage.state.events() + 1;
        for event in self.trace.then(|| events(&entry, first_event)).into_iter().flatten() {
            let about = event.rollout.iter().map(ToString::to_string);
            let about = about.chain(event.host.iter().chain(&event.hosts).map(ToString::to_string));
            let about: Vec<_> = about.chain(event.transition).collect();
            self.say(format_args!("    LOG {}: {}", about.join(" "), event.reason));
        }
        self.storage.state = state;
        self.check_entry(&entry);
        self.storage.log.push(entry.into());
    }

    pub fn back_up(&mut self) {
        self.say("the bus is backed up");
        self.backup = Some(Backup(self.storage.clone(), self.checker.model().clone()));
    }

    /// By `bus restore`, by putting an old copy of the bus's files back, or by damage to the log.
    pub fn restore(&mut self) {
        let Some(Backup(storage, model)) = self.backup.take() else { return self.back_up() };
        let Some(last) = storage.log.last().cloned() else { return };
        (0..self.reconcilers.len()).for_each(|index| self.crash_reconciler(index, 5 * SECOND));
        self.break_bus(2 * SECOND);
        let (lost, kind) = (std::mem::replace(&mut self.storage, storage), self.rng.below(3));
        let is_announced = kind == 0;
        self.checker.log_is_restored(model, is_announced);
        self.count("restores");
        if kind == 1 {
            let Storage { log, state, .. } = self.storage.clone();
            self.storage = Storage { log, state, ..lost };
            self.checker.must_find_loss =
                self.storage.end.is_some_and(|end| end.sequence > last.sequence);
            return self.say("the log is cut short");
        } else if !is_announced {
            return self.say("an old copy of the bus's files is put back");
        }
        self.say("the backup is restored");
        let (at, storage) = (self.wall().max(last.at), &mut self.storage);
        (storage.reports, storage.commands, storage.intents, storage.end) = Default::default();
        let epoch = Epoch(at.as_millisecond());
        let entry = Entry {
            version: Version,
            sequence: last.sequence + 1,
            epoch,
            previous: Some(digest(&last)),
            at,
            read: ReadPositions::default(),
            facts: vec![Fact::Restored { epoch, witness: None }],
            decisions: Vec::new(),
        };
        let mut state = State::clone(&storage.state);
        apply(&mut state, &entry, &storage.releases).expect("the entry folds");
        self.checker.entry(&entry, &storage.releases, &self.hosts, self.now);
        storage.log.push(entry.into());
        storage.state = state.into();
    }
}
