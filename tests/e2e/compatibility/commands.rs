//! The commands and flags of both programs, as their `--help` gives them.

use super::snapshot::Snapshot;
use crate::harness::Sandbox;

pub struct Help {
    /// Such as `nixfleet rollout show`.
    pub command: String,
    /// Without the examples.
    text: String,
}

impl Help {
    /// The help of every command, each before its subcommands.
    pub fn all(sandbox: &Sandbox) -> Vec<Self> {
        let (mut all, mut unread) = (Vec::new(), vec!["nixfleet-agent".to_owned()]);
        unread.push("nixfleet".to_owned());
        while let Some(command) = unread.pop() {
            let printed = sandbox.shell(&format!("{command} -h")).ok().stdout;
            let text = printed.split("\nExamples:").next().unwrap().to_owned();
            let help = Self { command, text };
            unread.extend(help.subcommands().map(|name| format!("{} {name}", help.command)));
            all.push(help);
        }
        all
    }

    /// Whether it prints JSON itself, and does not only pass the flag on to a subcommand.
    pub fn prints_json(&self) -> bool {
        let is_group = self.usages().all(|usage| usage.contains("<COMMAND>"));
        !is_group && self.entries().iter().any(|entry| entry.starts_with("--json"))
    }

    fn section(&self, heading: &str) -> impl Iterator<Item = &str> {
        let rest = self.text.split_once(heading).map_or("", |(_, rest)| rest);
        rest.split("\n\n").next().unwrap().lines()
    }

    fn usages(&self) -> impl Iterator<Item = &str> {
        self.section("Usage:").map(|line| line.trim().strip_prefix(&self.command).unwrap())
    }

    fn subcommands(&self) -> impl Iterator<Item = &str> {
        let names = self.section("\nCommands:\n").filter_map(|line| line[2..].split(' ').next());
        names.filter(|name| !["", "help"].contains(name))
    }

    /// The text of each flag and argument, on one line.
    fn entries(&self) -> Vec<String> {
        let mut entries: Vec<String> = Vec::new();
        for line in self.text.lines().filter(|line| line.starts_with(' ')) {
            match line.starts_with("       ") {
                true => entries.last_mut().into_iter().for_each(|entry| {
                    *entry += &format!("  {}", line.trim());
                }),
                false => entries.push(line.trim().to_owned()),
            }
        }
        entries.retain(|entry| entry.starts_with(['-', '<', '[']) && !entry.contains("--help"));
        entries
    }
}

/// Replaces the names of values with `X`, as they are no part of the interface.
fn anonymous(words: &str) -> String {
    let plain = |word: &str| match word {
        "<COMMAND>" | "[COMMAND]" => word.to_owned(),
        _ if word.starts_with('<') => "<X>".to_owned(),
        _ if word.starts_with('[') => "[X]".to_owned(),
        _ => word.trim_end_matches(',').to_owned(),
    };
    let words = words.split_whitespace().filter(|word| *word != "[OPTIONS]");
    words.map(plain).collect::<Vec<_>>().join(" ")
}

/// An entry's name, and that name with its short form, its variable, its default and each value.
fn facts(entry: &str) -> Vec<String> {
    let (head, about) = entry.split_once("  ").unwrap_or((entry, ""));
    let about = about.split_whitespace().collect::<Vec<_>>().join(" ");
    let note = |label| Some(about.split_once(label)?.1.split_once(']')?.0);
    let (short, long) = head.split_once(", ").map_or((None, head), |(a, b)| (Some(a), b));
    let name = anonymous(long);
    let mut facts = Vec::from_iter(name.starts_with('-').then(|| name.clone()));
    facts.extend(short.map(|short| format!("{name} or {short}")));
    facts.extend(note("[env: ").map(|it| format!("{name} from {}", it.split('=').next().unwrap())));
    // A default with a space in it is a description, and may be reworded.
    let default = note("[default: ").filter(|it| !it.contains(' '));
    facts.extend(default.map(|default| format!("{name} default {default}")));
    let values = note("[possible values: ").into_iter().flat_map(|it| it.split(", "));
    facts.extend(values.map(|value| format!("{name} takes {value}")));
    facts
}

#[test]
fn every_command_and_flag_stays() {
    let mut snapshot = Snapshot::default();
    for help in Help::all(&Sandbox::new()) {
        let command = help.command.strip_prefix("nixfleet ").unwrap_or(&help.command);
        for usage in help.usages() {
            snapshot.add(format!("usage: {}", anonymous(usage)).trim_end(), command);
        }
        for fact in help.entries().iter().flat_map(|entry| facts(entry)) {
            snapshot.add(fact, command);
        }
    }
    snapshot.check("commands", "Flags and arguments, and below them the commands that take them.");
}
