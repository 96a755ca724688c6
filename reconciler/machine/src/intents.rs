//! Which intents on the bus may differ from the state.

use std::collections::{BTreeMap, BTreeSet};

use nixfleet_planner::State;
use nixfleet_proto::{
    HostName,
    intent::{Intent, Position},
};

use crate::Replica;

/// Small enough that an error repeats little work, and that a tick stays short.
const BATCH: usize = 1024;

#[derive(Default)]
pub(crate) struct IntentQueue {
    /// The hosts whose intent the bus, or the host itself, may lack.
    unsent: BTreeSet<HostName>,
    /// Those of them whose last report was lost on its way to the log.
    unreported: BTreeSet<HostName>,
    /// The hosts whose intent on the bus has yet to be compared with the state. `None` means all.
    doubted: Option<BTreeSet<HostName>>,
}

impl IntentQueue {
    pub fn send(&mut self, hosts: impl IntoIterator<Item = HostName>) {
        self.unsent.extend(hosts);
    }

    pub fn ask_for_report(&mut self, host: HostName) {
        self.unreported.insert(host.clone());
        self.unsent.insert(host);
    }

    pub fn doubt_all(&mut self) {
        self.unsent.clear();
        self.doubted = None;
    }

    pub fn has_doubts(&self) -> bool {
        self.doubted.as_ref().is_none_or(|hosts| !hosts.is_empty())
    }

    pub fn clear(&mut self) {
        self.unsent.clear();
        self.unreported.clear();
    }

    /// The hosts to look up next. Given a state, some that are in doubt are among them.
    pub fn next_batch(&mut self, state: Option<&State>) -> Vec<HostName> {
        let all = |state: &State| state.hosts_with_intents().into_iter().collect();
        let doubted = state.map(|state| &*self.doubted.get_or_insert_with(|| all(state)));
        let doubted = doubted.into_iter().flatten().take(BATCH);
        let hosts: BTreeSet<_> = self.unsent.iter().take(BATCH).chain(doubted).cloned().collect();
        hosts.into_iter().collect()
    }

    pub fn compare(
        &mut self,
        state: &State,
        hosts: &[HostName],
        stored: &BTreeMap<HostName, Option<Position>>,
    ) {
        for host in hosts {
            let was_doubted = self.doubted.as_mut().is_some_and(|doubted| doubted.remove(host));
            if was_doubted && stored.get(host).is_some_and(|at| *at != state.position_of(host)) {
                self.unsent.insert(host.clone());
            }
        }
    }

    /// Those of the hosts that are owed an intent, and the intents.
    pub fn derive(
        &self,
        mut hosts: Vec<HostName>,
        replica: &Replica,
    ) -> (Vec<HostName>, Vec<Intent>) {
        hosts.retain(|host| self.unsent.contains(host));
        let intents = hosts.iter().filter_map(|host| replica.state().intent(host, replica));
        // An agent answers an intent that counts no report with a new one.
        let asking = |intent: Intent| match self.unreported.contains(&intent.host) {
            true => Intent { last_report: 0, ..intent },
            false => intent,
        };
        let intents = intents.map(asking).collect();
        (hosts, intents)
    }

    pub fn note_stored(&mut self, hosts: &[HostName]) {
        for host in hosts {
            self.unsent.remove(host);
            self.unreported.remove(host);
        }
    }
}
