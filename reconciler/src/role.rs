//! Leading and standing by. A standby folds the log and hears the hosts, so it can lead at once.

use std::{
    collections::BTreeSet,
    mem::take,
    time::{Duration, Instant},
};

use nixfleet_bus::control::{Lease, Term};
use nixfleet_planner::{State, View};
use nixfleet_proto::{HostName, Text, command::Answer, log::Fact, time::Timestamp};

use crate::{
    Reconciler,
    supply::{Offer, Origin},
};

/// Twice the longest pause between an agent's tries to connect.
const RECONNECTING: Duration = Duration::from_secs(8);

pub(crate) struct Role {
    pub lease: Lease,
    /// As of the start of the last tick.
    pub term: Option<Term>,
    /// Until the log has been read in this term.
    is_new: bool,
    /// Until the log holds an entry of this term, one of the last leader's could still fit.
    pub owes_takeover: bool,
    /// When the streams last took a write from this reconciler.
    pub probed: Option<Instant>,
    /// When room was last made on a full bus.
    pub swept: Option<Instant>,
    /// The hosts that the log had online at the start, and that have not been heard since.
    unheard: BTreeSet<HostName>,
    /// When the bus was first heard.
    pub listening_since: Option<Instant>,
}

impl Role {
    pub fn new(lease: Lease, state: &State) -> Self {
        let hosts = View::new(state, Timestamp::now()).hosts().into_iter();
        let unheard = hosts.filter(|host| host.online).map(|host| host.name).collect();
        Self {
            lease,
            term: None,
            is_new: false,
            owes_takeover: false,
            probed: None,
            swept: None,
            unheard,
            listening_since: None,
        }
    }

    /// The host's heartbeat names no intent that the log lacks.
    pub fn hear(&mut self, host: &HostName) {
        self.unheard.remove(host);
    }

    /// The bus's files may be an old copy, and only the hosts can tell. So a new release waits
    /// until they have had their say.
    pub fn takes_releases(&self) -> bool {
        self.unheard.is_empty()
            || self.listening_since.is_some_and(|at| at.elapsed() >= RECONNECTING)
    }

    /// Whether it has led without a break since this tick began.
    pub fn leads(&self) -> bool {
        self.term.is_some() && self.lease.term() == self.term
    }

    /// Puts first what a tick must say of the log itself.
    pub fn preface(&self, facts: &mut Vec<Fact>, state: &State, now: Timestamp) {
        // Only a report counts, as it also answers the census that it begins. With a heartbeat,
        // a host could begin one and then keep the whole fleet waiting for its report.
        let restored = facts.iter().find_map(|fact| match fact {
            Fact::Report(report) => state.witness(&report.host, report.work.as_ref()?.order, now),
            _ => None,
        });
        let takeover = self.owes_takeover.then(|| Fact::Takeover { reconciler: own_name() });
        facts.splice(..0, takeover.into_iter().chain(restored));
    }
}

fn own_name() -> Text {
    let machine = rustix::system::uname();
    Text::new(format_args!(
        "{} (process {})",
        machine.nodename().to_string_lossy(),
        std::process::id()
    ))
}

impl Reconciler {
    pub(crate) fn follow_lease(&mut self) {
        let term = self.role.lease.term();
        if std::mem::replace(&mut self.role.term, term) == term {
            return;
        }
        let Some(term) = term else {
            return tracing::info!(
                "standing by: the lease has run out, or another reconciler leads"
            );
        };
        tracing::info!("leading");
        self.role.is_new = true;
        if term.follows_a_rival {
            self.take_over();
        }
    }

    /// A rival may have led too briefly to send a beacon, and then only the log tells of it.
    pub(crate) fn follow_log(&mut self) {
        if self.role.leads() && take(&mut self.role.is_new) && take(&mut self.ledger.shows_a_rival)
        {
            self.take_over();
        }
    }

    fn take_over(&mut self) {
        self.role.owes_takeover = true;
        self.ledger.doubt_intents();
        // The last leader may have seen a newer release than the one that was read here.
        self.offers.retain(|offer| !matches!(offer.origin, Origin::Source));
        self.ledger.shared.fetch.notify_one();
    }

    pub(crate) fn stand_by(&mut self) {
        let has_release = self.ledger.shared.state().release().is_some();
        self.offers.retain(|offer| !(has_release && matches!(offer.origin, Origin::Bootstrap)));
        if !self.role.lease.is_unrivalled() {
            // Kept for its next turn in the lead, a release could roll out days after it was sent.
            let published = |offer: &Offer| matches!(offer.origin, Origin::Publisher(_));
            let (published, rest) = self.offers.drain(..).partition(published);
            self.offers = rest;
            for offer in published {
                if let Origin::Publisher(publication) = offer.origin {
                    let message = "another reconciler has taken over; publish again".into();
                    publication.answer(Answer { done: false, message });
                }
            }
        }
        self.ledger.unsent.clear();
        self.ledger.unreported.clear();
    }
}
