//! One tick: catch up, read, verify, plan, append, and store the intents.

use std::{collections::BTreeMap, time::Duration};

use nixfleet_planner::{Plan, follow, plan};
use nixfleet_proto::{
    HostName, Version,
    command::Action,
    intent::Position,
    log::{Decision, Entry, Fact, ReadPositions, RunChange},
    time::Timestamp,
};

use crate::{
    Effect, Failure, FailureKind, Inbox, LogEnd, Machine, Request, intake::Accounting,
    offers::Verdict, replica::by_digest,
};

pub(crate) struct Tick {
    began: Duration,
    pub phase: Phase,
    /// What the entry uses up. It is dropped if the entry does not reach the log.
    uncommitted: Option<Uncommitted>,
    /// When the planner wants to run again.
    deadline: Option<Timestamp>,
    /// Whether there is more to read or to check, so that the next tick follows at once.
    has_backlog: bool,
}

/// The request that a tick waits for.
pub(crate) enum Phase {
    CatchingUp,
    Probing,
    /// With the time to plan with. It is taken before the read, so that a deadline which has passed
    /// is judged with all the reports that came before it.
    Reading(Timestamp),
    Appending,
    StoringEnd(LogEnd),
    LookingUpIntents(Vec<HostName>),
    /// An intent is stored on condition of what was looked up, so the state must be no older.
    CatchingUpForIntents(Vec<HostName>),
    StoringIntents(Vec<HostName>),
    Compacting,
}

struct Uncommitted {
    read: ReadPositions,
    accounting: Accounting,
    verdict: Option<Verdict>,
    is_nudged: bool,
}

impl<P> Machine<P> {
    pub(crate) fn begin_tick(&mut self) {
        let (began, phase) = (self.world.uptime, Phase::CatchingUp);
        self.schedule.begin_tick(began);
        self.tick =
            Some(Tick { began, phase, uncommitted: None, deadline: None, has_backlog: false });
        self.follow_term();
        self.request(Phase::CatchingUp, Request::CatchUp);
    }

    fn tick_mut(&mut self) -> &mut Tick {
        self.tick.as_mut().expect("only a tick makes requests")
    }

    fn request(&mut self, phase: Phase, request: Request) {
        self.tick_mut().phase = phase;
        self.effects.push(Effect::Request(request));
    }

    pub(crate) fn request_done(&mut self) {
        match std::mem::replace(&mut self.tick_mut().phase, Phase::Compacting) {
            Phase::CatchingUp => self.caught_up(),
            Phase::Probing => {
                self.bus.note_probe(self.world.uptime);
                self.read_streams();
            }
            Phase::Appending => self.commit(),
            Phase::StoringEnd(end) => {
                self.loss.stored = Some(end);
                self.look_up_intents(true);
            }
            Phase::CatchingUpForIntents(hosts) => self.store_intents(hosts),
            Phase::StoringIntents(hosts) => {
                self.intents.note_stored(&hosts);
                self.look_up_intents(false);
            }
            Phase::Compacting => self.end_tick(),
            Phase::Reading(_) | Phase::LookingUpIntents(_) => {
                panic!("this request has an answer of its own")
            }
        }
    }

    fn caught_up(&mut self) {
        self.follow_log();
        self.update_logins();
        if !self.leads() {
            self.stand_by();
            self.request(Phase::Compacting, Request::Compact { leads: false });
        } else if let Some(probe) = self.bus.due_probe(self.world.uptime) {
            self.request(Phase::Probing, probe);
        } else {
            self.read_streams();
        }
    }

    fn read_streams(&mut self) {
        let now = self.replica.state().clock(self.world.wall);
        self.request(Phase::Reading(now), Request::Read(self.read));
    }

    pub(crate) fn decide(&mut self, inbox: &Inbox) {
        let Phase::Reading(now) = self.tick_mut().phase else { panic!("nothing was to be read") };
        if !self.leads() {
            self.tick_mut().has_backlog = true;
            return self.end_tick();
        }
        // Hosts could not report either, so their deadlines must wait as after any outage.
        if let Some(outage) = &self.bus.outage {
            self.presence.excuse_since(outage.since);
        }
        let (state, uptime) = (self.state(), self.world.uptime);
        // While reports are unread, a tick takes in nothing else and does not plan.
        let plans = inbox.has_all_reports;
        let mut batch = self.intake.begin(&state, now, uptime);
        let is_waiting = self.loss.is_waiting();
        let verdict =
            (plans && !is_waiting).then(|| self.offers.judge_next(&mut batch, &state)).flatten();
        self.intake.read(&mut batch, inbox);
        if plans && self.is_listening() {
            let presence = self.presence.facts(&state);
            self.intake.complete(&mut batch, presence);
        }
        let (mut facts, accounting) = batch.finish();
        let loss = self.loss.fact(&state, &facts, &inbox.commands, now);
        facts.splice(..0, self.leadership.fact().into_iter().chain(loss));

        let release = verdict.as_ref().and_then(|verdict| verdict.release.clone());
        let planned = match plans {
            true => plan(&state, &facts, &by_digest(release.as_slice()), now),
            false => follow(&state, &facts, now),
        };
        let Plan { decisions, wake } = planned.expect("facts that were admitted fit the state");
        let is_order = |it: &Decision| match it {
            Decision::Run(change) => matches!(**change, RunChange::Assign { .. }),
            other => matches!(other, Decision::Dispatch(_)),
        };
        if is_waiting && decisions.iter().any(is_order) {
            return self.end_tick();
        }
        let is_nudged = facts
            .iter()
            .any(|fact| matches!(fact, Fact::Command(it) if it.action == Action::Nudge));
        let (read, tick) = (inbox.positions, self.tick_mut());
        tick.uncommitted = Some(Uncommitted { read, accounting, verdict, is_nudged });
        (tick.deadline, tick.has_backlog) = (wake, !(plans && inbox.has_all_commands));
        if facts.is_empty() && decisions.is_empty() {
            return self.commit();
        }
        let entry = Entry {
            version: Version,
            sequence: state.sequence() + 1,
            epoch: state.epoch(),
            previous: self.replica.head(),
            at: now,
            read,
            facts,
            decisions,
        };
        self.request(Phase::Appending, Request::Append(Box::new(entry), release));
    }

    /// The log holds all that this tick has read and decided.
    fn commit(&mut self) {
        let Uncommitted { read, accounting, verdict, is_nudged } =
            self.tick_mut().uncommitted.take().expect("the tick has decided");
        (self.read, self.leadership.owes_takeover) = (read, false);
        self.intake.commit(accounting);

        self.update_logins();
        let answer = verdict.and_then(|verdict| self.offers.settle(verdict));
        self.effects.extend(answer.map(|(publisher, answer)| Effect::Answer(publisher, answer)));
        self.effects.extend(is_nudged.then_some(Effect::Fetch));
        // Before the intents, so that no host acts on an entry whose loss would go unnoticed.
        match LogEnd::of(self.replica.state()) {
            end if self.loss.stored == Some(end) || end.sequence == 0 => self.look_up_intents(true),
            end => self.request(Phase::StoringEnd(end), Request::StoreEnd(end)),
        }
    }

    /// Each tick stores every intent that has changed, and checks one batch of those in doubt.
    fn look_up_intents(&mut self, checks_doubts: bool) {
        let hosts = self.intents.next_batch(checks_doubts.then(|| self.state()).as_deref());
        if hosts.is_empty() {
            let has_offers = self.offers.len() > 0 && !self.loss.is_waiting();
            self.tick_mut().has_backlog |= self.intents.has_doubts() || has_offers;
            self.request(Phase::Compacting, Request::Compact { leads: true });
        } else {
            self.request(Phase::LookingUpIntents(hosts.clone()), Request::LookUpIntents(hosts));
        }
    }

    pub(crate) fn compare_intents(&mut self, stored: BTreeMap<HostName, Option<Position>>) {
        let Phase::LookingUpIntents(hosts) = &mut self.tick_mut().phase else {
            panic!("nothing was to be looked up")
        };
        let hosts = std::mem::take(hosts);
        self.intents.compare(self.replica.state(), &hosts, &stored);
        match stored.is_empty() {
            true => self.store_intents(hosts),
            false => self.request(Phase::CatchingUpForIntents(hosts), Request::CatchUp),
        }
    }

    fn store_intents(&mut self, looked_up: Vec<HostName>) {
        let (hosts, intents) = self.intents.derive(looked_up, &self.replica);
        self.request(Phase::StoringIntents(hosts), Request::StoreIntents(intents));
    }

    fn end_tick(&mut self) {
        let (tick, uptime) = (self.finish_tick(true), self.world.uptime);
        if tick.has_backlog {
            self.schedule.again(uptime, Duration::ZERO);
        } else if let Some(deadline) = tick.deadline {
            let remaining = deadline.duration_since(self.world.wall).try_into();
            self.schedule.deadline(uptime, remaining.unwrap_or_default());
        }
        self.wake_for_logins();
        self.bus.note_success();
        self.presence.find_next_overdue(self.replica.state());
    }

    pub(crate) fn fail_tick(&mut self, failure: Failure) {
        self.finish_tick(false);
        self.update_logins_unless_starting();
        self.schedule.again(self.world.uptime, self.bus.next_backoff());
        // A lost race is normal in a takeover, and no fault of the bus.
        if failure.kind != FailureKind::Conflict {
            self.bus.note(failure, self.world.wall);
        }
    }

    fn finish_tick(&mut self, succeeded: bool) -> Tick {
        let tick = self.tick.take().expect("only a tick makes requests");
        self.effects.push(Effect::TickEnded { took: self.world.uptime - tick.began, succeeded });
        tick
    }
}
