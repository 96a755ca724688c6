//! Specialisations: the variants of a system that `specialisation/NAME` links to.
//!
//! A release names a closure. The *system* that a host runs is that closure or one of its variants.
//! A variant has no link back, so its closure is looked for among those that the host keeps.

use std::path::PathBuf;

use nixfleet_agent_machine::Operation;
use nixfleet_proto::Closure;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::generations;
use crate::{
    files,
    host::{Settings, nix},
};

/// The system that a switch to a closure activates.
#[derive(Serialize, Deserialize)]
pub struct Choice {
    closure: Closure,
    pub system: Closure,
    /// The host's current specialisation, if the new closure lacks it.
    missing: Option<String>,
}

impl Choice {
    /// Keeps the host in the specialisation that it runs. A revert also returns it to one that
    /// the release had removed.
    pub fn new(settings: &Settings, running: Option<&Closure>, operation: &Operation) -> Self {
        let left = || {
            let last = Self::last(settings)?;
            last.missing.filter(|_| operation.restores && Some(&last.system) == running)
        };
        let name = running.and_then(|system| name_of(settings, system)).or_else(left);
        let variant = name.as_deref().and_then(|name| variant(settings, &operation.closure, name));
        // If the fleet file names a specialisation directly, none is missing.
        let is_variant = || name_of(settings, &operation.closure).is_some();
        Self {
            closure: operation.closure.clone(),
            missing: name.filter(|_| variant.is_none() && !is_variant()),
            system: variant.unwrap_or_else(|| operation.closure.clone()),
        }
    }

    pub fn warning(&self) -> Option<String> {
        let name = self.missing.as_ref()?;
        Some(format!("it has no specialisation {name}, so the host leaves that"))
    }

    /// Two closures may share a variant, and only this record tells which of them the host runs.
    pub fn remember(&self, settings: &Settings) {
        if let Err(error) = files::write_json(&file(settings), self) {
            warn!("{error}");
        }
    }

    fn last(settings: &Settings) -> Option<Self> {
        files::read_json(&file(settings)).ok().flatten()
    }
}

/// The closure that `system` is a specialisation of, or else `system` itself.
pub fn closure_of(settings: &Settings, system: Closure) -> Closure {
    kept_closures(settings).find(|it| includes(settings, it, &system)).unwrap_or(system)
}

/// Whether `system` is `closure` or one of its specialisations.
pub fn includes(settings: &Settings, closure: &Closure, system: &Closure) -> bool {
    closure == system || name_in(settings, closure, system).is_some()
}

/// The specialisation of `closure` with the same name as `like`, or else `closure` itself.
pub fn matching(settings: &Settings, closure: &Closure, like: Option<&Closure>) -> Closure {
    let name = like.and_then(|system| name_of(settings, system));
    name.and_then(|name| variant(settings, closure, &name)).unwrap_or_else(|| closure.clone())
}

fn name_of(settings: &Settings, system: &Closure) -> Option<String> {
    kept_closures(settings).find_map(|closure| name_in(settings, &closure, system))
}

fn name_in(settings: &Settings, closure: &Closure, system: &Closure) -> Option<String> {
    let mut names = files::names_in(&folder(settings, closure));
    names.sort();
    names.into_iter().find(|name| variant(settings, closure, name).as_ref() == Some(system))
}

fn variant(settings: &Settings, closure: &Closure, name: &str) -> Option<Closure> {
    nix::closure_at(settings, &folder(settings, closure).join(name)).ok().flatten()
}

/// The closures on the host, lazily, with the likeliest match first.
fn kept_closures(settings: &Settings) -> impl Iterator<Item = Closure> {
    let sources: [fn(&Settings) -> Vec<Closure>; 4] = [
        |settings| Choice::last(settings).map(|last| last.closure).into_iter().collect(),
        |settings| generations::current_closure(settings).into_iter().collect(),
        nix::rooted,
        generations::closures,
    ];
    sources.into_iter().flat_map(|source| source(settings))
}

fn folder(settings: &Settings, closure: &Closure) -> PathBuf {
    nix::location(settings, closure).join("specialisation")
}

fn file(settings: &Settings) -> PathBuf {
    settings.state_dir.join("last-switch.json")
}
