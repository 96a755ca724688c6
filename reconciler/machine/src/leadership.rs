//! Leading and standing by. A standby folds the log and hears the hosts, so it can lead at once.

use std::mem::{replace, take};

use nixfleet_proto::{Text, command::Answer, log::Fact};

use crate::{Effect, Machine, Term};

pub(crate) struct Leadership {
    name: Text,
    /// As of the start of the last tick.
    pub term: Option<Term>,
    /// Until the log has been read in this term.
    is_new_term: bool,
    /// Until the log holds an entry of this term, an entry of the last leader could still fit.
    pub owes_takeover: bool,
    /// Whether the entries being folded are the log's past, and not news.
    pub is_reading_history: bool,
    pub has_read_a_takeover: bool,
}

impl Leadership {
    pub fn new(name: Text) -> Self {
        Self {
            name,
            term: None,
            is_new_term: false,
            owes_takeover: false,
            is_reading_history: true,
            has_read_a_takeover: false,
        }
    }

    /// It comes first in the first entry of a term.
    pub fn fact(&self) -> Option<Fact> {
        self.owes_takeover.then(|| Fact::Takeover { reconciler: self.name.clone() })
    }
}

impl<P> Machine<P> {
    /// Whether it has led without a break since this tick began.
    pub(crate) fn leads(&self) -> bool {
        self.leadership.term.is_some() && self.world.term == self.leadership.term
    }

    pub(crate) fn follow_term(&mut self) {
        let term = self.world.term;
        if replace(&mut self.leadership.term, term) == term {
            return;
        }
        let Some(term) = term else { return self.effects.push(Effect::StandingBy) };
        self.effects.push(Effect::Leading);
        self.leadership.is_new_term = true;
        if term.follows_a_rival {
            self.take_over();
        }
    }

    /// A rival may have led too briefly to send a beacon, and then only the log tells of it.
    pub(crate) fn follow_log(&mut self) {
        self.end_history();
        if self.leads()
            && take(&mut self.leadership.is_new_term)
            && take(&mut self.leadership.has_read_a_takeover)
        {
            self.take_over();
        }
    }

    fn take_over(&mut self) {
        self.leadership.owes_takeover = true;
        self.doubt_intents();
        // The last leader may have seen a newer release than the one that was read here.
        self.offers.drop_polled();
        self.effects.push(Effect::Fetch);
    }

    pub(crate) fn stand_by(&mut self) {
        self.intents.clear();
        self.offers.drop_needless_bootstrap(self.replica.state());
        if !self.world.is_unrivalled {
            // If it were kept until this reconciler leads again, it could roll out days later.
            for publisher in self.offers.take_publishers() {
                let message = "another reconciler has taken over; publish again".into();
                self.effects.push(Effect::Answer(publisher, Answer { done: false, message }));
            }
        }
    }
}
