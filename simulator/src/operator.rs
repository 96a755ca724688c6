//! CI and the people: releases and commands.

use std::sync::{Arc, LazyLock};

use ed25519_dalek::SigningKey;
use nixfleet_manifests::{Algorithm, PublicKey, Trust, VerifiedRelease, sign_fleet};
use nixfleet_planner::View;
use nixfleet_proto::{
    Digest, FleetName, Signed, Version,
    command::{Action, Command},
    time::after,
    view::WhyCode,
};

use crate::{
    fleet::{Fleet, IDENTITIES, MOST_HOSTS, host_index},
    reconciler,
    world::{Event, MINUTE, SECOND, World},
};

static KEY: LazyLock<SigningKey> = LazyLock::new(|| SigningKey::from_bytes(&[0xc1; 32]));
static TRUST: LazyLock<Trust> = LazyLock::new(|| trust_in(&KEY));

fn trust_in(key: &SigningKey) -> Trust {
    let key = PublicKey::from_bytes(Algorithm::Ed25519, key.verifying_key().as_bytes());
    Trust::of(key.expect("a valid key"))
}

pub fn stale_trust() -> Trust {
    trust_in(&SigningKey::from_bytes(&[0xc0; 32]))
}

pub fn trust() -> Trust {
    TRUST.clone()
}

pub struct Ci {
    pub fleet: Fleet,
    pub is_down: bool,
    /// What the release source serves.
    pub served: Option<Arc<VerifiedRelease>>,
    history: Vec<Fleet>,
    signed: Vec<Arc<VerifiedRelease>>,
}

impl Ci {
    pub fn new(fleet: Fleet) -> Self {
        Self { fleet, is_down: false, served: None, history: Vec::new(), signed: Vec::new() }
    }
}

impl World {
    pub fn push_commit(&mut self) {
        self.ci.fleet.commit(&mut self.rng, self.ci.history.len() as u32 + 1);
        self.ci.history.push(self.ci.fleet.clone());
        self.sign();
    }

    pub fn push_earlier_commit(&mut self) {
        self.ci.fleet = self.rng.pick(&self.ci.history);
        self.sign();
    }

    /// A new commit with the content of the one before the last.
    pub fn push_revert(&mut self) {
        let Some(earlier) = self.ci.history.iter().rev().nth(1) else { return };
        self.ci.fleet = earlier.clone();
        self.ci.fleet.version = self.ci.history.len() as u32 + 1;
        self.ci.history.push(self.ci.fleet.clone());
        self.sign();
    }

    /// Another plan under the same ref.
    pub fn push_rearranged(&mut self) {
        self.ci.fleet.rearrange(&mut self.rng);
        self.sign();
    }

    pub fn push_mended(&mut self) {
        self.ci.fleet.mend(self.ci.history.len() as u32 + 1);
        self.sign();
    }

    pub fn serve_old_release(&mut self) {
        let old = self.rng.pick(&self.ci.signed);
        self.serve_release(old);
    }

    fn serve_release(&mut self, release: Arc<VerifiedRelease>) {
        self.ci.served = Some(release);
        (0..self.reconcilers.len()).for_each(|index| self.poll_source(index));
    }

    /// CI's schedule. Signing is dear, so it is left out while every proof is far from stale.
    pub fn resign(&mut self) {
        let soon = after(self.wall(), 7 * 60);
        let last = self.ci.signed.last().map(|last| last.release());
        let is_due =
            last.is_some_and(|last| last.channels.values().any(|part| part.fresh_until < soon));
        if is_due && !self.ci.is_down {
            self.sign();
        }
        self.schedule(4 * MINUTE, Event::Resign);
    }

    pub fn sign(&mut self) {
        let last = self.ci.signed.last().map(|last| after(last.release().signed_at, 1));
        let signed_at = self.wall().max(last.unwrap_or_default());
        let (text, version) = (self.ci.fleet.text(), self.ci.fleet.version);
        self.say(format_args!("CI signs r{version}: {text}"));
        let channel_ref = format!("r{version}").parse().expect("a valid ref");
        let release = sign_fleet(&text, &channel_ref, signed_at, &*KEY);
        let release =
            Arc::new(release.unwrap_or_else(|error| panic!("the fleet is refused: {error}")));
        self.checker.ci_signs(release.release());
        self.ci.signed.push(release.clone());
        self.serve_release(release);
    }

    pub fn command(&mut self, action: Action) {
        self.say(format_args!("the operator runs `{action}`"));
        let identity = &IDENTITIES[MOST_HOSTS];
        let command = Command {
            version: Version,
            fleet: FleetName::default(),
            key: identity.public(),
            nonce: Digest::of(format!("{} {}", self.now, self.storage.commands.len())),
            expires_at: after(self.wall(), 120),
            action,
            reason: None,
        };
        let command =
            serde_json::to_vec(&Signed::new(command, identity)).expect("it is plain data");
        if self.bus.is_up {
            let copies = if self.goes_wrong(10) { 2 } else { 1 };
            self.storage.commands.extend(std::iter::repeat_n(command, copies));
            self.tell_reconcilers(|_| reconciler::Input::Stored);
        }
    }

    pub fn command_at_random(&mut self) {
        let view = View::new(&self.storage.state, self.wall());
        let channels = view.status().channels;
        let current =
            channels.iter().flat_map(|channel| &channel.rollout).map(|last| last.id.clone());
        let queued =
            channels.iter().flat_map(|channel| &channel.queued).map(|next| next.id.clone());
        let mut ids: Vec<_> = current.chain(queued).collect();
        if self.rng.percent(15) {
            ids.extend(view.rollouts().into_iter().map(|rollout| rollout.id));
        }
        if ids.is_empty() {
            return;
        }
        let (id, host) =
            (self.rng.pick(&ids), self.hosts[self.rng.below(self.hosts.len())].known_as.clone());
        for _ in 0..self.rng.pick(&[1, 1, 1, 2]) {
            let action = match self.rng.below(14) {
                0 => Action::Pause(id.clone()),
                1 => Action::Cancel(id.clone()),
                2 | 3 => Action::Rollback(id.clone()),
                4..=6 => Action::Resume { rollout: id.clone(), skip_failed: self.rng.percent(30) },
                7 | 8 => Action::Approve(id.clone()),
                9 => Action::Hold(host.clone()),
                10 => Action::Unhold(host.clone()),
                11 | 12 => Action::Skip(host.clone()),
                _ if self.checker.model().has_loss => return self.accept_any_loss(),
                _ => Action::Nudge,
            };
            self.command(action);
        }
    }

    pub fn accept_any_loss(&mut self) {
        let alerts = self
            .checker
            .model()
            .has_loss
            .then(|| View::new(&self.storage.state, self.wall()).alerts());
        if let Some(alert) = alerts.into_iter().flatten().find(|it| it.kind.as_str() == "log-lost")
        {
            self.command(Action::AcceptLoss(alert.since));
        }
    }

    /// Does what `why` and the alerts ask of a person, short of trying a bad release again.
    pub fn help(&mut self) {
        let view = View::new(&self.storage.state, self.wall());
        let (mut actions, mut reboots) = (Vec::new(), Vec::new());
        for alert in view.alerts() {
            match (alert.kind.as_str(), alert.rollout, alert.host) {
                ("approval", Some(id), _) => actions.push(Action::Approve(id)),
                ("old-agent", Some(id), _) => actions.push(Action::AllowOldAgents(id)),
                (
                    "shared-key" | "report-rate" | "missed-heartbeats" | "repeated-failures",
                    _,
                    Some(host),
                ) => actions.push(Action::Clear(host)),
                ("revert-failed", _, Some(host)) => actions.push(Action::Skip(host)),
                ("halted", Some(id), _) if self.checker.model().is_paused(&id) => {
                    actions.push(Action::Resume { rollout: id, skip_failed: false });
                }
                _ => {}
            }
        }
        for host in view.hosts() {
            let index = host_index(&host.name);
            let why = view.why(&host.name).expect("the host is listed");
            match why.code {
                // The budget of an older release counts broken hosts, and the mended one's does not.
                WhyCode::Budget if why.reason.as_str().contains("remove them from the fleet") => {
                    let queued = view.status().channels.into_iter().filter_map(|it| it.queued);
                    actions.extend(queued.map(|queued| Action::Approve(queued.id)));
                }
                WhyCode::Budget => {
                    let held = why.command.as_ref().and_then(|line| {
                        line.as_str().strip_prefix("nixfleet rollout approve ")?.parse().ok()
                    });
                    actions.extend(held.map(Action::Approve));
                }
                WhyCode::Held => actions.push(Action::Unhold(host.name)),
                WhyCode::NeedsReboot => reboots.push(index),
                // An agent that has lost its state cannot know that it must go back.
                _ if !host.online && self.runs(index, "firewall") => reboots.push(index),
                _ => {}
            }
        }
        actions.into_iter().for_each(|action| self.command(action));
        reboots.into_iter().for_each(|index| self.power_off(index, 20 * SECOND));
    }
}
