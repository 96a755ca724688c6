//! One tick: from facts and the time to decisions.

use std::ops::Deref;

use nixfleet_proto::{
    Closure, HostName, RolloutState,
    log::{Cause, Decision, Dispatch, Fact, Failure, Move, OrderKind, Reason, Step},
    time::{Timestamp, after},
};

use crate::{
    FoldError, Releases, State, alerts, commands,
    fold::{Fold, MemberKey},
    gates::budget::{BudgetStatus, BudgetUsage},
    runs,
    stages::{
        access, dispatch, downloads, failures, flights, opening, queue, rebuild, retention, review,
        rollback, waves,
    },
    state::{HostId, MemberRef, RolloutKey},
};

/// What a tick decided. With no facts and no decisions there is nothing to write.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Plan {
    pub decisions: Vec<Decision>,
    /// When to plan again if nothing else happens.
    pub wake: Option<Timestamp>,
}

/// Decides what follows from `facts`, which admission and the failure
/// detector have let in.
pub fn plan(
    state: &State,
    facts: &[Fact],
    releases: &Releases,
    now: Timestamp,
) -> Result<Plan, FoldError> {
    let mut tick = Tick::begin(state, facts, releases, now)?;
    queue::take_releases(&mut tick, facts, releases);
    flights::follow_reports(&mut tick, state, facts);
    rebuild::take_census(&mut tick, state, facts);
    flights::judge_deadlines(&mut tick);
    commands::obey(&mut tick, facts);
    access::review(&mut tick);
    rebuild::close_census(&mut tick);
    runs::follow(&mut tick);
    // One step can clear the way for another, down a whole chain of channels.
    tick.until_settled(|tick| {
        review::review_hosts(tick);
        failures::judge_waves(tick);
        waves::advance(tick);
        rollback::finish(tick);
        opening::open_queued(tick);
    });
    give_orders(&mut tick);
    // Runs take the slots that are left, and that changes what hosts wait for.
    tick.until_settled(|tick| {
        if tick.decides(runs::advance) {
            give_orders(tick);
        }
    });
    downloads::download_ahead(&mut tick);
    queue::explain_waits(&mut tick);
    retention::prune(&mut tick);
    alerts::update(&mut tick);

    for key in tick.serving() {
        let minutes = tick[key].plan().reconcile_interval_minutes;
        tick.wake_at(minutes.map(|minutes| after(now, i64::from(minutes) * 60)));
    }
    Ok(tick.plan)
}

/// Plans a tick that has read only some of the waiting reports. It records what they say, as no
/// later tick sees them again. It enforces no deadlines and gives no orders, because the unread
/// reports may come from a host that seems silent, or from one that failed.
pub fn follow(state: &State, facts: &[Fact], now: Timestamp) -> Result<Plan, FoldError> {
    let releases = Releases::new();
    let mut tick = Tick::begin(state, facts, &releases, now)?;
    flights::follow_reports(&mut tick, state, facts);
    rebuild::take_census(&mut tick, state, facts);
    Ok(tick.plan)
}

fn give_orders(tick: &mut Tick) {
    let before = tick.plan.decisions.len();
    dispatch::reclaim_slots(tick);
    rollback::dispatch_reverts(tick);
    dispatch::dispatch_hosts(tick);
    // Taking over an ended rollout's last soak lifts its budgets, so dispatch again.
    let replaces =
        |it: &Decision| matches!(it, Decision::Move(it) if matches!(it.cause, Cause::Replaced(_)));
    if tick.plan.decisions[before..].iter().any(replaces) {
        give_orders(tick);
    }
}

/// A tick in progress. It derefs to the state after the decisions made so far.
pub(crate) struct Tick<'a> {
    fold: Fold<'a>,
    /// Budget usage, counted when first needed and then kept current.
    usage: Option<BudgetUsage>,
    plan: Plan,
    /// The hosts that lost their state in flight. Their slots are still theirs.
    pub interrupted: Vec<HostId>,
}

impl Deref for Tick<'_> {
    type Target = State;

    fn deref(&self) -> &State {
        &self.fold.state
    }
}

impl<'a> Tick<'a> {
    fn begin(
        state: &State,
        facts: &[Fact],
        releases: &'a Releases,
        now: Timestamp,
    ) -> Result<Self, FoldError> {
        let mut fold = Fold::new(state.clone(), releases, now);
        facts.iter().try_for_each(|fact| fold.fact(fact))?;
        Ok(Self { fold, usage: None, plan: Plan::default(), interrupted: Vec::new() })
    }

    pub fn now(&self) -> Timestamp {
        self.fold.now
    }

    pub fn wake_at(&mut self, instants: impl IntoIterator<Item = Timestamp>) {
        let ahead = instants.into_iter().filter(|instant| *instant > self.fold.now);
        self.plan.wake = ahead.chain(self.plan.wake).min();
    }

    pub fn decide(&mut self, decision: Decision) {
        self.fold.decision(&decision).expect("a decision fits the state that it was made on");
        if matches!(decision, Decision::State { .. } | Decision::GiveUp { .. } | Decision::Run(_)) {
            self.usage = None;
        }
        self.plan.decisions.push(decision);
    }

    /// Makes one decision about all of `hosts`, if there are any.
    pub fn decide_for(
        &mut self,
        hosts: Vec<HostName>,
        decision: impl FnOnce(Vec<HostName>) -> Decision,
    ) {
        if !hosts.is_empty() {
            self.decide(decision(hosts));
        }
    }

    pub fn set_state(&mut self, key: RolloutKey, to: RolloutState, reason: Reason) {
        let (rollout, from) = (self[key].attempt.clone(), self[key].state);
        let (state, usage) = self.with_ledger();
        let budgets = usage.use_by_rollout(&state[key]);
        self.decide(Decision::State { rollout, from, to, reason, budgets });
    }

    pub fn at(&self, place: MemberKey) -> MemberRef<'_> {
        self.member(&self[place.rollout], place.index)
    }

    pub fn move_host(&mut self, at: MemberKey, step: Step, failure: Option<Failure>, cause: Cause) {
        let member = self.at(at);
        let has_soaked = step == Step::Converged && cause != Cause::AlreadyThere;
        let work = member.host.report.as_ref().and_then(|report| report.work.as_ref());
        let mut change = Box::new(Move {
            failed_checks: work.filter(|_| has_soaked).and_then(|work| work.failed_checks),
            rollout: member.rollout.attempt.clone(),
            host: member.host.name.clone(),
            wave: member.planned.wave,
            from: member.status.step.state(),
            step,
            failure,
            cause,
            budgets: Vec::new(),
        });
        change.budgets = self.counting(at, |fold| fold.move_at(at, &change)).use_by_host(at.host);
        self.plan.decisions.push(Decision::Move(change));
    }

    pub fn dispatch(&mut self, at: MemberKey, order: OrderKind, closure: Closure) {
        let earlier = self.ordered_member(at.host).filter(|member| member.host.in_flight);
        if let Some(earlier) = earlier.filter(|earlier| earlier.rollout.key != at.rollout) {
            let cause = Cause::Replaced(self[at.rollout].attempt.id.clone());
            let has_left =
                earlier.rollout.channel != self[at.rollout].channel && !earlier.status.left;
            let (rollout, hosts) =
                (earlier.rollout.attempt.clone(), vec![earlier.host.name.clone()]);
            self.move_host(earlier.into(), Step::Pending, None, cause);
            if has_left {
                self.decide(Decision::Leave { rollout, hosts });
            }
        }
        let member = self.at(at);
        let mut dispatch = Box::new(Dispatch {
            rollout: member.rollout.attempt.clone(),
            host: member.host.name.clone(),
            wave: member.planned.wave,
            from: member.status.step.state(),
            order,
            closure,
            budgets: Vec::new(),
        });
        let usage = self.counting(at, |fold| fold.dispatch_at(at, &dispatch));
        dispatch.budgets = usage.use_by_host(at.host);
        self.plan.decisions.push(Decision::Dispatch(dispatch));
        self.wake_at(flights::deadline(self, self.at(at).status.step));
    }

    /// Changes one host, and updates the budget usage to match.
    fn counting(&mut self, at: MemberKey, change: impl FnOnce(&mut Fold)) -> &BudgetUsage {
        let usage = self.usage.get_or_insert_with(|| BudgetUsage::binding(&self.fold.state));
        let before = BudgetStatus::of(&self.fold.state, at.host);
        change(&mut self.fold);
        usage.shift(at.host, before, BudgetStatus::of(&self.fold.state, at.host));
        usage
    }

    pub fn with_ledger(&mut self) -> (&State, &BudgetUsage) {
        let state = &self.fold.state;
        (state, self.usage.get_or_insert_with(|| BudgetUsage::binding(state)))
    }

    /// Drops the cached usage if other budgets now bind, as when a host finishes or returns.
    pub fn check_ledger(&mut self) {
        self.usage = self.usage.take().filter(|usage| usage.is_binding(&self.fold.state));
    }

    /// Takes a step, and says whether it decided anything.
    fn decides(&mut self, step: impl FnOnce(&mut Self)) -> bool {
        let before = self.plan.decisions.len();
        step(self);
        self.plan.decisions.len() > before
    }

    /// Repeats `step` until it decides nothing. Waves and queued refs bound the rounds. The limit
    /// stops a bug from using all memory, and the next tick continues from there.
    fn until_settled(&mut self, step: impl Fn(&mut Self)) {
        let acting = self.channel_order().into_iter().filter_map(|channel| self.acting(channel));
        let queued = self.channels.iter().flat_map(|channel| &channel.queue);
        let plans = acting.map(|rollout| rollout.plan()).chain(queued.map(|offer| &*offer.plan));
        let rounds = 8 + plans.map(|plan| 2 * plan.waves.len() + 8).sum::<usize>();
        for _ in 0..rounds {
            if !self.decides(&step) {
                return;
            }
        }
        let last = || self.plan.decisions.iter().rev().take(4).collect::<Vec<_>>();
        debug_assert!(false, "a tick does not settle: {:?}", last());
    }
}
