//! The logins that are cut off for flooding the bus.

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use nixfleet_bus::control::{ControlClient, Sender};
use nixfleet_proto::{HostName, access::Logins};

use crate::Handle;

const MUTE: Duration = Duration::from_secs(600);
/// What is left of a flood may still be arriving, so a pardon stands for this long.
const PARDON: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct Mutes {
    /// Those seen to flood since the last review.
    found: Arc<Mutex<BTreeSet<Sender>>>,
    terms: BTreeMap<Sender, Term>,
    /// Counts the changes, so that the bus's accounts can follow.
    pub revision: u64,
}

struct Term {
    is_muted: bool,
    until: Instant,
}

impl Mutes {
    /// Leaves the logins that flood for the next tick, and brings that on.
    pub fn watch(&self, bus: ControlClient, handle: Handle) -> impl Future<Output = ()> + use<> {
        let found = self.found.clone();
        async move {
            let note = |sender| {
                found.lock().unwrap_or_else(PoisonError::into_inner).insert(sender);
                handle.0.knocked.notify_one();
            };
            bus.watch_floods(note).await;
        }
    }

    /// Ends the terms that are over, and gives the hosts that are newly muted.
    pub fn review(&mut self) -> Vec<HostName> {
        let now = Instant::now();
        self.terms.retain(|_, term| {
            self.revision += u64::from(term.is_muted && term.until <= now);
            now < term.until
        });
        let found = std::mem::take(&mut *self.found.lock().unwrap_or_else(PoisonError::into_inner));
        let mut hosts = Vec::new();
        for sender in found {
            let Entry::Vacant(place) = self.terms.entry(sender) else { continue };
            tracing::warn!("{} floods the bus, and loses its login for a while", place.key());
            if let Sender::Host(host) = place.key() {
                hosts.push(host.clone());
            }
            place.insert(Term { is_muted: true, until: now + MUTE });
            self.revision += 1;
        }
        hosts
    }

    pub fn pardon(&mut self, sender: &Sender) {
        if let Some(term) = self.terms.get_mut(sender).filter(|term| term.is_muted) {
            *term = Term { is_muted: false, until: Instant::now() + PARDON };
            self.revision += 1;
        }
    }

    /// By key, as one key may be both a host and an operator.
    pub fn leave_out(&self, logins: &mut Logins) {
        let muted = self.terms.iter().filter(|(_, term)| term.is_muted);
        let keys = muted.filter_map(|(sender, _)| match sender {
            Sender::Host(host) => logins.hosts.get(host),
            Sender::Applicant(host) => logins.applicants.get(host),
            Sender::Operator(key) => Some(key),
        });
        let keys = keys.copied().collect();
        logins.remove(&keys);
    }
}
