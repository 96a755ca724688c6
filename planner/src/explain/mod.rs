//! Follows a wait to its root, and says it in one sentence.
//!
//! It only puts into words what the gates answer, and judges nothing itself.

mod access;
mod host;
mod reboot;
mod rollout;
mod task;
mod wait;

use std::{cell::OnceCell, collections::BTreeSet};

use nixfleet_proto::{
    Text,
    command::Action,
    time::{Span, Timestamp},
    view::WhyCode,
};

pub use self::reboot::reboot_command;
use crate::{
    State,
    gates::budget::BudgetUsage,
    state::{ChannelId, MemberRef, Offer, Rollout},
};

/// How many links of a long chain are told at its start, and at its end.
const TOLD: usize = 3;

pub struct Explainer<'a> {
    state: &'a State,
    now: Timestamp,
    usage: OnceCell<BudgetUsage>,
    are_most_skewed: OnceCell<bool>,
}

pub struct Explanation {
    /// Of the first link.
    pub code: WhyCode,
    pub sentence: Text,
    /// The same without its subject, for a row that has named it.
    pub brief: Text,
    /// The command line that ends the wait nearest to the root.
    pub command: Option<Text>,
}

/// Something that can wait.
#[derive(Clone, Copy)]
pub enum Subject<'a> {
    MemberRef(MemberRef<'a>),
    Rollout(&'a Rollout),
    Offer(ChannelId, &'a Offer),
}

/// What a subject does or waits for. If that is another subject, the clause ends with its name.
struct Link<'a> {
    code: WhyCode,
    clause: String,
    /// What stands for the clause after its subject's row has said that it is queued.
    brief: Option<String>,
    next: Option<Subject<'a>>,
    command: Option<Text>,
}

fn link<'a>(code: WhyCode, clause: impl Into<String>) -> Link<'a> {
    Link { code, clause: clause.into(), brief: None, next: None, command: None }
}

impl<'a> Link<'a> {
    fn then(self, next: Subject<'a>) -> Self {
        Self { next: Some(next), ..self }
    }

    fn ended_by(self, action: Action) -> Self {
        Self { command: Some(command_line(&action)), ..self }
    }
}

impl Subject<'_> {
    /// Tells subjects apart.
    fn key(self) -> (*const (), Option<usize>) {
        match self {
            Self::MemberRef(member) => {
                (std::ptr::from_ref(member.rollout).cast(), Some(member.index))
            }
            Self::Rollout(rollout) => (std::ptr::from_ref(rollout).cast(), None),
            Self::Offer(_, offer) => (std::ptr::from_ref(offer).cast(), None),
        }
    }

    fn name(self) -> String {
        match self {
            Self::MemberRef(member) => member.host.name.to_string(),
            Self::Rollout(rollout) => rollout.attempt.id.to_string(),
            Self::Offer(_, offer) => offer.plan.id.to_string(),
        }
    }
}

impl<'a> Explainer<'a> {
    pub fn new(state: &'a State, now: Timestamp) -> Self {
        Self { state, now, usage: OnceCell::new(), are_most_skewed: OnceCell::new() }
    }

    pub fn explain(&self, subject: Subject<'a>) -> Explanation {
        self.follow(&subject.name(), self.link(subject))
    }

    fn link(&self, subject: Subject<'a>) -> Link<'a> {
        match subject {
            Subject::MemberRef(member) => self.member(member),
            Subject::Rollout(rollout) => self.rollout(rollout),
            Subject::Offer(channel, offer) => self.offer(channel, offer),
        }
    }

    /// Every link should lead to an earlier wave, host or channel. One that leads back ends the chain.
    fn follow(&self, name: &str, first: Link<'a>) -> Explanation {
        let mut seen = BTreeSet::new();
        let mut next = |link: &Link<'a>| link.next.filter(|next| seen.insert(next.key()));
        let links: Vec<_> =
            std::iter::successors(Some(first), |link| Some(self.link(next(link)?))).collect();
        let mut sentence = String::new();
        let untold = TOLD..links.len().saturating_sub(TOLD);
        for (index, link) in links.iter().enumerate().skip(1) {
            match link.next.filter(|_| untold.contains(&index)) {
                Some(next) if index + 1 == untold.end => {
                    sentence += &format!(", and so on to {}", next.name());
                }
                Some(_) => {}
                None => sentence += &format!(", which {}", link.clause),
            }
        }
        debug_assert!(links.last().is_none_or(|last| last.next.is_none()), "a circle: {sentence}");

        let Link { code, clause, brief, .. } = &links[0];
        let ended = |text: String| Text::new(format!("{}.", text.trim_end().trim_end_matches('.')));
        Explanation {
            code: *code,
            brief: ended(format!("{}{sentence}", brief.as_ref().unwrap_or(clause))),
            sentence: ended(format!("{name} {clause}{sentence}")),
            command: links.iter().rev().find_map(|link| link.command.clone()),
        }
    }

    fn usage(&self) -> &BudgetUsage {
        self.usage.get_or_init(|| BudgetUsage::binding(self.state))
    }

    /// If most hosts seem to have a wrong clock, it is more likely the server's.
    pub fn clock_advice(&self) -> &'static str {
        let are_most_skewed = self.are_most_skewed.get_or_init(|| {
            let heard = || self.state.hosts.listed().filter(|host| host.is_online());
            let skewed = heard().filter(|it| {
                matches!(it.presence, Some(nixfleet_proto::log::Presence::Skewed { .. }))
            });
            skewed.count() * 2 > heard().count().max(2)
        });
        if *are_most_skewed {
            "most hosts' clocks seem off, so check the server's first"
        } else {
            "set it right"
        }
    }

    fn until(&self, instant: Timestamp) -> Span {
        Span::between(self.now, instant)
    }

    fn since(&self, instant: Timestamp) -> Span {
        Span::between(instant, self.now)
    }
}

pub fn command_line(action: &Action) -> Text {
    Text::new(format_args!("nixfleet {action}"))
}
