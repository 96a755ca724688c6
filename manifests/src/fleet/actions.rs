//! Checks actions and groups, and finds the actions of each host.

use std::collections::BTreeMap;

use nixfleet_proto::{
    HostName, Selector,
    fleet::{ActionTable, FleetFile, Host},
    runs::{ActionName, ArgName, Declared, Recipe, Term},
};

use super::select::Index;
use crate::document::{Problems, Step, at, quoted};

/// The number of actions is limited because each is matched against every host.
const MAX_ACTIONS: usize = 500;
const MAX_ARGS: usize = 32;
/// `nixfleet run NAME` means something else for these.
const RESERVED: [&str; 5] = ["actions", "cancel", "help", "list", "show"];
const SHELLS: [&str; 5] = ["sh", "bash", "dash", "ksh", "zsh"];

/// The actions of a fleet, ready to be matched.
pub(super) struct Actions<'a>(Vec<(&'a ActionName, Declared)>);

impl<'a> Actions<'a> {
    pub fn new(file: &'a FleetFile) -> Self {
        let actions = file.actions.iter().take(MAX_ACTIONS);
        Self(actions.map(|(name, table)| (name, table.into())).collect())
    }

    /// The indices of the actions that a host may run.
    pub fn of(&self, name: &HostName, host: &Host) -> Vec<usize> {
        let allows =
            |place: &usize| self.0[*place].1.selector.matches(name, &host.channel, &host.tags);
        (0..self.0.len()).filter(allows).collect()
    }

    pub fn recipes(&self, places: &[usize]) -> BTreeMap<&ActionName, &Recipe> {
        places.iter().map(|place| (self.0[*place].0, &self.0[*place].1.recipe)).collect()
    }
}

pub(super) fn check(file: &FleetFile, index: &Index<'_>, problems: &mut Problems) {
    if problems.exceeds(at!["actions"], file.actions.len(), MAX_ACTIONS) {
        return;
    }
    for (name, table) in &file.actions {
        let path = at!["actions", name.as_str()];
        if RESERVED.contains(&name.as_str()) {
            problems.error(path.clone(), format!("`nixfleet run {name}` is a command; rename it"));
        }
        check_action(&path, table, problems);
        let selector = Declared::from(table).selector;
        if index.select(&selector, None).is_empty() && table.selector.is_some() {
            let hint = index.hint(&selector, problems);
            problems.warn(at![path => "selector"], format!("it matches no host{hint}"));
        }
    }
    for (name, group) in &file.groups {
        let path = at!["groups", name.as_str()];
        if group.target.is_none() && group.pinned.is_empty() {
            problems.warn(path.clone(), "with no `target` and no `pinned`, it holds no host");
        }
        for (position, host) in group.pinned.iter().enumerate() {
            problems.require(
                "hosts",
                &file.hosts,
                host.as_str(),
                || at![path => "pinned", position],
            );
        }
        for term in group.target.iter().flat_map(|target| target.terms()) {
            check_term(file, index, at![path => "target"], term, problems);
        }
    }
}

fn check_action(path: &[Step], table: &ActionTable, problems: &mut Problems) {
    let ActionTable { command, args, .. } = table;
    let Some((program, words)) = command.split_first().filter(|(program, _)| !program.is_empty())
    else {
        return problems
            .error(at![path => "command"], "this must be a program, then its arguments");
    };
    if let Some(position) = command.iter().position(|word| word.contains('\0')) {
        problems.error(at![path => "command", position], "no program can be given a NUL");
    }
    if problems.exceeds(at![path => "args"], args.len(), MAX_ARGS) {
        return;
    }
    let is_shell = SHELLS.contains(&program.rsplit('/').next().unwrap_or(program));
    let takes_script = |word: &String| word.starts_with('-') && word.ends_with('c');
    let script = words.iter().position(takes_script).filter(|_| is_shell).map(|flag| flag + 1);
    for (name, pattern) in args {
        let (place, path_of_arg) = (format!("{{{name}}}"), at![path => "args", name.as_str()]);
        if let Some(flaw) = pattern.flaw() {
            problems.error(path_of_arg, format!("this is no regular expression: {flaw}"));
        } else if program.contains(&place) {
            let message = "an argument cannot choose the program; declare an action for each";
            problems.error(at![path => "command", 0], message);
        } else if !words.iter().any(|word| word.contains(&place)) {
            problems.error(path_of_arg, format!("`command` has no `{place}`, so this is not used"));
        } else if let Some(script) = script
            && words.get(script).is_some_and(|word| word.contains(&place))
        {
            let message = format!(
                "the shell reads `{place}` as code; write \"$1\" here, and put \"sh\", \"{place}\" \
                 after the script"
            );
            problems.warn(at![path => "command", script + 1], message);
        }
    }
    let is_undeclared =
        |name: &&str| name.parse().is_ok_and(|name| !args.contains_key::<ArgName>(&name));
    for (position, word) in command.iter().enumerate() {
        let whole = word.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
        if let Some(name) = whole.filter(is_undeclared) {
            let message = format!("`args` has no `{name}`, so this is passed as it stands");
            problems.warn(at![path => "command", position], message);
        }
    }
}

fn check_term(
    file: &FleetFile,
    index: &Index<'_>,
    path: Vec<Step>,
    term: &Term,
    problems: &mut Problems,
) {
    match term {
        Term::Group(_) => problems.error(path, "a group cannot name a group; repeat its terms"),
        Term::Hosts(names) => {
            for name in names {
                problems.require("hosts", &file.hosts, name.as_str(), || path.clone());
            }
        }
        Term::Action(name) => problems.require("actions", &file.actions, name.as_str(), || path),
        Term::Channel(names) => {
            for name in names {
                problems.require("channels", &file.channels, name.as_str(), || path.clone());
            }
        }
        Term::Tags(tags) | Term::AnyTag(tags) | Term::NoTag(tags) => {
            for tag in tags.iter().filter(|tag| !index.has_tag(tag)) {
                let hint = index.hint(&Selector::Tags([tag.clone()].into()), problems);
                problems.warn(path.clone(), format!("no host has the tag {}{hint}", quoted(tag)));
            }
        }
        _ => {}
    }
}
