//! Drives the planner one happening at a time, with hosts that report what a story tells them to.
//!
//! After each tick it checks that planning again adds nothing. Time passes only by the deadlines
//! that the planner asks for.

use std::{collections::BTreeMap, sync::Arc};

use ed25519_dalek::SigningKey;
use nixfleet_manifests::{Format, Stamp, VerifiedRelease};
use nixfleet_planner::{
    Proofs, Releases, State, View, apply, events, follow, forecast::unsigned, plan,
};
use nixfleet_proto::{
    ChannelName, Closure, Digest, FleetName, HostName, HostState, RolloutState, Signed, Text,
    Version,
    capability::AgentInfo,
    command::{Action, Answer, Command},
    intent::{Epoch, Intent, Order, Position},
    log::{Decision, Entry, Fact, Presence, ReadPositions, SourceProblem},
    report::{Downloaded, Fault, Health, Report, Stage, Work},
    seal::{Proof, SignedSeal},
    time::{Timestamp, after},
    view::{Event, RolloutDetail, Why, WhyCode},
};
use nixfleet_reconciler_machine::Admission;
use serde_json::json;

use crate::fleet::{Fleet, identity};

pub struct Story {
    pub fleet: Fleet,
    pub state: State,
    pub now: Timestamp,
    pub log: Vec<Entry>,
    pub events: Vec<Event>,
    pub releases: Releases,
    pub wake: Option<Timestamp>,
    /// The git tree of the next pushes.
    pub tree: Option<Text>,
    signed: BTreeMap<Digest, Arc<VerifiedRelease>>,
    hosts: BTreeMap<String, Host>,
    /// While set, facts gather here for one tick.
    batch: Option<Vec<Fact>>,
}

struct Host {
    report: Report,
    /// The order that it last took up: its ID, its closure, and the probes to pass.
    order: Option<(Position, Closure, Option<Digest>)>,
}

pub fn name(host: &str) -> HostName {
    host.parse().unwrap()
}

pub fn probe_fault() -> Fault {
    Fault::Probe { name: "web".into(), detail: "status 500".into() }
}

impl Proofs for Story {
    fn proof(&self, release: Digest, channel: &ChannelName, host: &HostName) -> Option<Proof> {
        assert!(self.state.releases_in_use().contains(&release));
        self.signed[&release].proof(channel, host)
    }

    fn seal(&self, release: Digest, channel: &ChannelName) -> Option<SignedSeal> {
        self.signed[&release].seal(channel)
    }
}

impl Story {
    /// On a Saturday at noon, before any release. Hosts run `v0`, and are online once listed.
    pub fn new(fleet: Fleet) -> Self {
        Self {
            fleet,
            state: State::new(FleetName::default(), Epoch(1)),
            now: "2026-03-28T12:00:00Z".parse().unwrap(),
            log: Vec::new(),
            events: Vec::new(),
            releases: Releases::new(),
            wake: None,
            tree: None,
            signed: BTreeMap::new(),
            hosts: BTreeMap::new(),
            batch: None,
        }
    }

    /// `v1` has just been pushed.
    pub fn begun(fleet: Fleet) -> Self {
        let mut story = Self::new(fleet);
        story.push("v1");
        story
    }

    /// `v1` is on every host.
    pub fn settled(fleet: Fleet) -> Self {
        let mut story = Self::begun(fleet);
        story.finish();
        story
    }

    pub fn tick(&mut self, facts: Vec<Fact>) -> &mut Self {
        if let Some(batch) = &mut self.batch {
            batch.extend(facts);
            return self;
        }
        let planned = plan(&self.state, &facts, &self.releases, self.now).unwrap();
        self.wake = planned.wake;
        if !facts.is_empty() || !planned.decisions.is_empty() {
            self.commit(facts, planned.decisions);
            assert_eq!(plan(&self.state, &[], &self.releases, self.now).unwrap().decisions, []);
        }
        self
    }

    fn commit(&mut self, facts: Vec<Fact>, decisions: Vec<Decision>) {
        let entry = Entry {
            version: Version,
            sequence: self.state.sequence() + 1,
            epoch: self.state.epoch(),
            previous: None,
            at: self.now,
            read: ReadPositions::default(),
            facts,
            decisions,
        };
        let applied = apply(&mut self.state, &entry, &self.releases).unwrap();
        self.events.extend(events(&entry, applied.first_event));
        self.log.push(entry);
    }

    /// The reports are the first of more than one tick reads.
    pub fn in_a_backlog(&mut self, happenings: impl FnOnce(&mut Self)) -> &mut Self {
        self.batch = Some(Vec::new());
        happenings(self);
        let facts = self.batch.take().unwrap();
        let followed = follow(&self.state, &facts, self.now).unwrap();
        self.commit(facts, followed.decisions);
        self
    }

    pub fn in_one_tick(&mut self, happenings: impl FnOnce(&mut Self)) -> &mut Self {
        let outer = self.batch.replace(Vec::new());
        happenings(self);
        let facts = std::mem::replace(&mut self.batch, outer);
        self.tick(facts.unwrap())
    }

    pub fn wait(&mut self, seconds: i64) -> &mut Self {
        let end = after(self.now, seconds);
        while let Some(wake) = self.wake.filter(|wake| *wake <= end) {
            assert!(wake > self.now, "the planner's deadline does not move");
            self.now = wake;
            self.tick(vec![]);
        }
        self.now = end;
        self
    }

    pub fn sign(&self, channel_ref: &str, signed_at: Timestamp) -> Arc<VerifiedRelease> {
        let (text, key) = (self.fleet.text(channel_ref), SigningKey::from_bytes(&[1; 32]));
        let fleet = nixfleet_manifests::Fleet::parse(text.as_bytes(), Format::Toml, signed_at);
        let mut stamp = Stamp::new(channel_ref.parse().unwrap(), signed_at);
        stamp.ci_tree.clone_from(&self.tree);
        let files =
            fleet.unwrap_or_else(|error| panic!("{error}\n{text}")).sign(&stamp, &key).unwrap();
        Arc::new(VerifiedRelease::reopen(files.clone(), files.digest()).unwrap())
    }

    /// A second later.
    pub fn push(&mut self, channel_ref: &str) -> &mut Self {
        self.now = after(self.now, 1);
        let signed = self.sign(channel_ref, self.now);
        let new = self.fleet.hosts().filter(|host| !self.hosts.contains_key(*host));
        let new: Vec<_> = new.filter(|host| !self.fleet.keyless.contains(host)).cloned().collect();
        self.in_one_tick(|story| {
            story.serve(signed);
            new.iter().for_each(|host| _ = story.online(host).report(host, |_| {}));
        })
    }

    pub fn serve(&mut self, signed: Arc<VerifiedRelease>) -> &mut Self {
        let release = signed.release().clone();
        let mut admission = Admission::new(&self.state, self.now);
        let facts = match admission.release(&release) {
            Ok(true) => self.state.facts_of(&release),
            Ok(false) => Vec::new(),
            Err(why) => vec![Fact::Source(Some(SourceProblem::Rejected(why)))],
        };
        self.signed.insert(release.digest, signed);
        self.releases.insert(release.digest, release);
        self.tick(facts)
    }

    /// Gives machines other names, from the next push on.
    pub fn rename(&mut self, names: &[(&str, &str)]) -> &mut Self {
        let take = |(from, to): &(&str, &str)| {
            let first = self.fleet.first_names.remove(*from).unwrap_or(from.to_string());
            (to.to_string(), first, self.hosts.remove(*from).unwrap())
        };
        for (to, first, mut host) in names.iter().map(take).collect::<Vec<_>>() {
            host.report.host = name(&to);
            self.fleet.first_names.insert(to.clone(), first);
            self.hosts.insert(to, host);
        }
        for host in self.fleet.channels.values_mut().flatten().flatten() {
            if let Some((_, to)) = names.iter().find(|(from, _)| from == host) {
                *host = to.to_string();
            }
        }
        self
    }

    pub fn presence(&mut self, host: &str, presence: Presence) -> &mut Self {
        self.tick(vec![Fact::Presence { host: name(host), presence }])
    }

    pub fn online(&mut self, host: &str) -> &mut Self {
        self.presence(host, Presence::Online)
    }

    pub fn offline(&mut self, host: &str) -> &mut Self {
        self.presence(host, Presence::Offline)
    }

    pub fn next_report(&mut self, host: &str) -> &mut Report {
        let first = || {
            let report = json!({
                "version": 1, "fleet": "default", "host": host, "sequence": 0, "at": self.now,
                "boot": "1", "running": "v0", "kept": [], "held": false, "health": "unknown",
                "probes": [], "agent": AgentInfo::current(),
            });
            Host { report: serde_json::from_value(report).unwrap(), order: None }
        };
        let report = &mut self.hosts.entry(host.into()).or_insert_with(first).report;
        report.sequence += 1;
        report
    }

    pub fn report(&mut self, host: &str, change: impl FnOnce(&mut Report)) -> &mut Self {
        let report = self.next_report(host);
        change(report);
        let report = unsigned(report.clone());
        self.tick(vec![Fact::Report(report)])
    }

    pub fn health(&mut self, host: &str, health: Health) -> &mut Self {
        self.report(host, |report| report.health = health)
    }

    /// The host takes up the order in its intent, if there is one, and reports this stage of it.
    pub fn stage(&mut self, host: &str, stage: Stage) -> &mut Self {
        let order = self.intent(host).order.map(|order| match order {
            Order::Activate(activation) => {
                let leaf: nixfleet_proto::seal::Leaf =
                    serde_json::from_str(activation.proof.leaf.get()).unwrap();
                (activation.id, leaf.target_closure, Some(leaf.probes_hash))
            }
            Order::Revert(revert) => (revert.id, revert.to, None),
        });
        let known = &mut self.hosts.get_mut(host).unwrap().order;
        *known = order.or(known.take());
        let (order, closure, probes) = known.clone().expect("the host has an order");
        self.report(host, |report| {
            let on_trial = |report: &mut Report, health| {
                let prior =
                    report.running.replace(closure.clone()).filter(|prior| *prior != closure);
                report.kept.splice(..0, prior);
                (report.passed, report.health) = (None, health);
            };
            match &stage {
                Stage::Soaking { .. } => on_trial(report, Health::Passing),
                Stage::Converged => {
                    on_trial(report, Health::Passing);
                    report.passed = probes;
                }
                Stage::Failed(fault) => on_trial(report, Health::Failed(fault.clone())),
                Stage::Deferred(_) => report.passed = None,
                Stage::Reverted(None) => {
                    (report.running, report.health) = (Some(closure.clone()), Health::Passing)
                }
                _ => {}
            }
            report.work = Some(Work::new(order, stage));
        })
    }

    pub fn soak(&mut self, host: &str, remaining_seconds: u32) -> &mut Self {
        self.stage(host, Stage::Soaking { remaining_seconds })
    }

    pub fn converge(&mut self, hosts: &str) -> &mut Self {
        hosts.split(' ').for_each(|host| _ = self.soak(host, 0).stage(host, Stage::Converged));
        self
    }

    pub fn fail(&mut self, host: &str) -> &mut Self {
        self.stage(host, Stage::Failed(probe_fault()))
    }

    /// It fails, and its agent takes it back unasked.
    pub fn fail_back(&mut self, host: &str) -> &mut Self {
        self.stage(host, Stage::Reverted(Some(probe_fault())))
    }

    pub fn defer(&mut self, host: &str) -> &mut Self {
        self.stage(host, Stage::Deferred("the kernel differs".into()))
    }

    pub fn come_back(&mut self, host: &str) -> &mut Self {
        assert!(self.revert_to(host).is_some(), "{host} is not told to go back");
        self.stage(host, Stage::Reverted(None))
    }

    pub fn downloaded(&mut self, host: &str, failure: Option<&str>) -> &mut Self {
        let id = self.intent(host).download.unwrap().id;
        self.report(host, |report| {
            report.download = Some(Downloaded { id, failure: failure.map(Into::into) })
        })
    }

    /// Converges whatever is dispatched, until nothing is.
    pub fn finish(&mut self) -> &mut Self {
        for _ in 0..100 {
            if self.flying().is_empty() {
                return self;
            }
            self.converge(&self.flying());
        }
        panic!("{} never converges", self.flying());
    }

    pub fn command(&self, words: &str, by: &str) -> Command {
        let words: Vec<_> = words.split(' ').collect();
        let id = || self.view().resolve(words[1]).unwrap().id;
        let action = match words[0] {
            "pause" => Action::Pause(id()),
            "resume" => Action::Resume { rollout: id(), skip_failed: words.len() > 2 },
            "cancel" => Action::Cancel(id()),
            "rollback" => Action::Rollback(id()),
            "approve" => Action::Approve(id()),
            "allow-old-agents" => Action::AllowOldAgents(id()),
            "hold" => Action::Hold(name(words[1])),
            "unhold" => Action::Unhold(name(words[1])),
            "clear" => Action::Clear(name(words[1])),
            "skip" => Action::Skip(name(words[1])),
            _ => Action::Nudge,
        };
        Command {
            version: Version,
            fleet: FleetName::default(),
            key: identity(by).public(),
            nonce: Digest::of(format!("{words:?} {}", self.log.len())),
            expires_at: after(self.now, 60),
            action,
            reason: None,
        }
    }

    pub fn send(&mut self, words: &str) -> &mut Self {
        let command = Signed::new(self.command(words, "ops"), &identity("ops"));
        self.tick(vec![Fact::Command(command)])
    }

    pub fn answers(&self) -> Vec<Answer> {
        let answers = nixfleet_planner::answers(self.log.last().unwrap());
        answers.into_iter().map(|(_, answer)| answer).collect()
    }

    #[track_caller]
    pub fn run(&mut self, words: &str) -> &mut Self {
        let answer = self.send(words).answers().remove(0);
        assert!(answer.done, "`{words}` is refused: {}", answer.message);
        self
    }

    /// The reason. It also checks that the refusal is all that was decided.
    #[track_caller]
    pub fn refused(&mut self, words: &str) -> String {
        let answer = self.send(words).answers().remove(0);
        assert!(!answer.done, "`{words}` is obeyed: {}", answer.message);
        assert_eq!(self.log.last().unwrap().decisions.len(), 1);
        answer.message.to_string()
    }

    pub fn view(&self) -> View<'_> {
        View::new(&self.state, self.now)
    }

    pub fn intent(&self, host: &str) -> Intent {
        self.state.intent(&name(host), self).unwrap()
    }

    pub fn revert_to(&self, host: &str) -> Option<String> {
        match self.intent(host).order? {
            Order::Revert(revert) => Some(revert.to.to_string()),
            Order::Activate(_) => None,
        }
    }

    fn names(&self, is_one: impl Fn(&str) -> bool) -> String {
        let hosts = self.view().hosts();
        let names: Vec<_> =
            hosts.iter().map(|host| host.name.as_str()).filter(|host| is_one(host)).collect();
        names.join(" ")
    }

    pub fn flying(&self) -> String {
        self.names(|host| self.host(host).is_in_flight())
    }

    pub fn downloading(&self) -> String {
        self.names(|host| self.intent(host).download.is_some())
    }

    pub fn skipped(&self, id: &str) -> String {
        let hosts = self.show(id).hosts;
        self.names(|name| hosts.iter().any(|host| host.name.as_str() == name && host.skipped))
    }

    pub fn why(&self, host: &str) -> Why {
        self.view().why(&name(host)).unwrap()
    }

    pub fn code(&self, host: &str) -> WhyCode {
        self.why(host).code
    }

    pub fn host(&self, host: &str) -> HostState {
        self.why(host).state
    }

    pub fn show(&self, id: &str) -> RolloutDetail {
        self.view().rollout(id).unwrap()
    }

    pub fn rollout(&self, id: &str) -> RolloutState {
        self.show(id).summary.state
    }

    /// Such as `stable@v1:Terminal stable@v2:Active`.
    pub fn history(&self) -> String {
        let all = self.view().rollouts();
        all.iter().map(|one| format!("{}:{}", one.id, one.state)).collect::<Vec<_>>().join(" ")
    }

    pub fn alerts(&self) -> String {
        let alerts = self.view().alerts();
        alerts.iter().map(|alert| alert.kind.as_str()).collect::<Vec<_>>().join(" ")
    }

    pub fn alert(&self) -> String {
        self.view().alerts()[0].message.to_string()
    }

    /// How many events say this.
    pub fn told(&self, words: &str) -> usize {
        self.events.iter().filter(|event| event.reason.as_str().contains(words)).count()
    }
}
