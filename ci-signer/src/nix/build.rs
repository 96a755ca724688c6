//! Builds the hosts' closures, a few at a time.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    fs,
    num::NonZeroUsize,
    path::{Path, PathBuf},
    sync::{
        Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    thread,
};

use nixfleet_manifests::{Fleet, Unbuilt};
use nixfleet_proto::{
    Closure, HostName,
    fleet::{GitRef, parse_closure},
};
use serde::Deserialize;
use serde_json::Value;

use super::{Flake, flake::HOST_OUTPUTS, literal};
use crate::{Error, Programs, Progress, programs::output};

/// Fills in the closures and facts that a release would get from the flake, and builds nothing.
pub fn evaluate_hosts(
    fleet: &mut Fleet,
    flake: &str,
    jobs: NonZeroUsize,
    progress: &(dyn Fn(Progress<'_>) + Sync),
) -> Result<(), Error> {
    let (programs, unbuilt) = (Programs::default(), fleet.unbuilt());
    let plan = Plan::new(&Flake::new(flake, &programs)?, &unbuilt, "origin")?;
    for Built { host, closure, facts, .. } in plan.build(None, jobs, progress)? {
        fleet.set_built(&host, closure, facts);
    }
    Ok(())
}

/// What the flake gave for one host.
pub(crate) struct Built {
    pub host: HostName,
    pub path: PathBuf,
    pub closure: Closure,
    pub facts: BTreeMap<String, Value>,
}

/// Where each host's configuration is. Every host is found before the first is built.
pub(crate) struct Plan<'a> {
    flakes: BTreeMap<Option<&'a GitRef>, Flake<'a>>,
    hosts: Vec<(&'a Unbuilt, &'static str)>,
}

#[derive(Deserialize)]
struct Evaluated {
    derivation: String,
    path: PathBuf,
    facts: BTreeMap<String, Vec<Value>>,
}

impl<'a> Plan<'a> {
    pub fn new(flake: &Flake<'a>, unbuilt: &'a [Unbuilt], remote: &str) -> Result<Self, Error> {
        let mut plan = Self { flakes: BTreeMap::new(), hosts: Vec::new() };
        for from in unbuilt.iter().map(|host| host.from.as_ref()) {
            let Entry::Vacant(slot) = plan.flakes.entry(from) else { continue };
            let flake = slot.insert(from.map_or(Ok(flake.clone()), |pin| flake.at(pin, remote))?);
            let mut left: Vec<_> = unbuilt.iter().filter(|h| h.from.as_ref() == from).collect();
            for output in HOST_OUTPUTS {
                if !left.is_empty() {
                    let names = flake.names_in(output)?;
                    let found = left.extract_if(.., |each| names.contains(each.host.as_str()));
                    plan.hosts.extend(found.map(|host| (host, output)));
                }
            }
            if !left.is_empty() {
                let names: Vec<_> = left.iter().take(10).map(|each| each.host.as_str()).collect();
                let more = if left.len() > names.len() { " and others" } else { "" };
                return Err(Error::Input(format!(
                    "{} has no {}{more} in {}; add them there, or set `closureHash` in the fleet file",
                    flake.reference,
                    names.join(", "),
                    HOST_OUTPUTS.join(", "),
                )));
            }
        }
        Ok(plan)
    }

    /// Links in `roots` keep the closures from garbage collection; with no `roots`, the hosts are
    /// only evaluated. After a failure, no new build starts. Each host has an evaluator of its own,
    /// so memory does not grow with the fleet.
    pub fn build(
        &self,
        roots: Option<&Path>,
        jobs: NonZeroUsize,
        progress: &(dyn Fn(Progress<'_>) + Sync),
    ) -> Result<Vec<Built>, Error> {
        let (next, total) = (AtomicUsize::new(0), self.hosts.len());
        let results = Mutex::new((Vec::new(), Vec::new()));
        let work = || {
            while let Some((host, output)) = self.hosts.get(next.fetch_add(1, Relaxed)) {
                progress(Progress::Building { host: &host.host, from: host.from.as_ref() });
                let result = self.build_one(host, output, roots);
                let (done, failures) = &mut *results.lock().expect("no builder panics");
                match result {
                    Ok(built) => {
                        let closure = &built.closure;
                        progress(Progress::Built { closure, done: done.len() + 1, total });
                        done.push(built);
                    }
                    Err(error) => {
                        next.store(total, Relaxed);
                        failures.push(error.to_string());
                    }
                }
            }
        };
        thread::scope(|scope| (0..jobs.get().min(total)).for_each(|_| drop(scope.spawn(work))));
        match results.into_inner().expect("no builder panics") {
            (done, failures) if failures.is_empty() => Ok(done),
            (_, failures) => Err(Error::Program(failures.join("\n"))),
        }
    }

    fn build_one(
        &self,
        unbuilt: &Unbuilt,
        output_name: &str,
        roots: Option<&Path>,
    ) -> Result<Built, Error> {
        let (host, flake) = (&unbuilt.host, &self.flakes[&unbuilt.from.as_ref()]);
        let facts = unbuilt.facts.iter().map(|fact| (fact, fact.split('.').collect()));
        let facts: BTreeMap<_, Vec<_>> = facts.collect();
        let (describe, facts, name) = (include_str!("host.nix"), literal(&facts), literal(host));
        let function = format!("hosts: ({describe}) {facts} (builtins.getAttr {name} hosts)");
        let Evaluated { derivation, mut path, facts } =
            flake.eval(output_name, &function, &format!("evaluating {host}"))?;

        if let Some(root) = roots.map(|roots| roots.join(host.as_str())) {
            let mut realise = flake.programs.command("nix-store");
            realise.args(["--realise", &derivation, "--indirect", "--add-root"]).arg(root);
            let link = PathBuf::from(output(&mut realise, &format!("building {host}"))?);
            path = fs::read_link(&link).map_err(Error::file("read", &link))?;
        }
        let closure = parse_closure(&path.to_string_lossy());
        let closure = closure.map_err(|error| Error::Input(format!("{host}: {error}")))?;
        let facts = facts.into_iter().filter_map(|(fact, mut found)| Some((fact, found.pop()?)));
        Ok(Built { host: host.clone(), path, closure, facts: facts.collect() })
    }
}
