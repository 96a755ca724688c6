//! The sets in `tests/fixtures`: what the programs of each release left on disk after the story.

use std::{collections::BTreeMap, env, fs, path::PathBuf};

use rustix::process::Signal;
use serde_json::Value;

use super::story::{AGENTS, HOSTS, Story};
use crate::harness::{Sandbox, wait_until};

/// Left out are private keys, locks, and the files that each start writes anew.
const KEPT: &str = "answers.json audit.jsonl fleet.backup fleet.toml trust.json release \
    server/bus/jetstream server/read-model.sqlite* hosts/*/state/state.sqlite*";

/// No entry of a fixture is ever old enough to be dropped.
pub const FOR_EVER: &str = "36500d";

/// A copy of one set, in the sandbox of a story that has not begun.
pub struct Set {
    pub story: Story,
    /// What its own version printed under `--json`, by command line.
    pub answers: BTreeMap<String, Value>,
}

fn folder() -> PathBuf {
    Sandbox::repository().join("tests/fixtures")
}

impl Set {
    pub fn each() -> impl Iterator<Item = Self> {
        let paths = fs::read_dir(folder()).unwrap().map(|entry| entry.unwrap().path());
        let sets: Vec<_> = paths.filter(|path| path.is_dir()).collect();
        assert!(!sets.is_empty(), "there are no fixtures; run `make fixtures`");
        sets.into_iter().map(|path| {
            eprintln!("opening {}", path.display());
            let story = Story::new();
            let fleet = &story.fleet;
            // So `faketime '+10 years' make test` shows that no test here will expire.
            for (name, value) in
                env::vars().filter(|it| ["LD_PRELOAD", "FAKETIME"].contains(&&*it.0))
            {
                fleet.set_env(&name, value);
            }
            fleet.run(fleet.command("cp").arg("-R").arg(path.join(".")).arg(".")).ok();
            let answers = serde_json::from_slice(&fs::read(fleet.path("answers.json")).unwrap());
            Self { answers: answers.unwrap(), story }
        })
    }

    pub fn read(&self, file: &str) -> Vec<u8> {
        fs::read(self.story.fleet.path(file)).unwrap()
    }

    /// The recorded answers to the command lines that begin so, each with the rest of its line.
    #[track_caller]
    pub fn answers_to(&self, start: &str) -> Vec<(&str, &Value)> {
        let answers = self.answers.iter();
        let found = answers.filter_map(|(line, it)| Some((line.strip_prefix(start)?.trim(), it)));
        let found: Vec<_> = found.collect();
        assert!(!found.is_empty(), "the set has no answer to `{start}`");
        found
    }
}

/// Leaves the whole log, with a snapshot shortly before its end.
fn take_a_snapshot(story: &mut Story) {
    story.say("nudge");
    story.fleet.down(Signal::TERM).ok();
    // A snapshot is due after a quarter of this time, and the log is cut only at an older one.
    story.up("8s");
    let server = story.fleet.server.as_ref().unwrap();
    wait_until("a snapshot", || server.stderr().contains("stored a snapshot"));
    story.fleet.down(Signal::TERM).ok();
    story.up(FOR_EVER);
    story.say("host revoke e --reason 'sold for parts'");
}

fn ask_everything(story: &mut Story) -> BTreeMap<String, Value> {
    let mut answers = BTreeMap::new();
    let mut ask = |words: String| {
        let line = format!("nixfleet {words}");
        let printed = match words.starts_with("rollout events") {
            true => story.fleet.shell(&format!("{line} --json")).json_lines().into(),
            false => story.exits(0, &line),
        };
        answers.entry(line).or_insert(printed).clone()
    };
    for (noun, verbs) in [("rollout", "show events"), ("run", "show"), ("job", "show")] {
        for listed in ask(format!("{noun} list")).as_array().unwrap() {
            for verb in verbs.split(' ') {
                ask(format!("{noun} {verb} {}", listed["id"].as_str().unwrap()));
            }
        }
    }
    for host in HOSTS {
        ask(format!("host show {host}"));
    }
    ask("alerts".into());
    ask("verify release".into());
    ask("audit verify audit.jsonl --approvals --commands --host a".into());
    answers
}

/// Makes the probe of `a` fail while the bus is down.
fn leave_a_report_unsent(story: &mut Story) {
    story.fleet.host("a").set_sick(true);
    story.start_agent("a", "first");
    wait_until("the probe to fail", || {
        let status = story.exits(0, "nixfleet-agent status --state-dir hosts/a/state");
        status["health"].get("failed").is_some()
    });
    story.fleet.stop_agent("a", Signal::TERM).ok();
}

#[test]
#[ignore = "`make fixtures` runs it, once for each release"]
fn write_the_fixtures_of_this_version() {
    let out = folder().join(env!("CARGO_PKG_VERSION"));
    assert!(!out.exists(), "{} exists, and a released set never changes", out.display());

    let mut story = Story::play();
    for name in AGENTS {
        story.fleet.stop_agent(name, Signal::TERM).ok();
    }
    take_a_snapshot(&mut story);
    story.say("bus backup fleet.backup --identity server/reconciler.key");
    story.fleet.shell("nixfleet audit export --out audit.jsonl").ok();
    story.fleet.shell(r#"grep -q '^{"start"' audit.jsonl"#).exits(1);
    let mut answers = ask_everything(&mut story);
    story.fleet.down(Signal::TERM).ok();
    leave_a_report_unsent(&mut story);
    for name in AGENTS {
        let line = format!("nixfleet-agent status --state-dir hosts/{name}/state");
        answers.insert(line.clone(), story.exits(0, &line));
    }

    let fleet = &story.fleet;
    let lines: Vec<_> = answers.iter().map(|(line, it)| format!("{line:?}: {it}")).collect();
    fleet.write("answers.json", format!("{{\n{}\n}}\n", lines.join(",\n")));
    fleet.set_env("REPOSITORY", Sandbox::repository());
    fleet.shell(&format!(r#"grep -rlF -e "$PWD" -e "$REPOSITORY" {KEPT}"#)).exits(1);
    fleet.set_env("OUT", out);
    fleet.shell(&format!(r#"mkdir "$OUT" && tar -c {KEPT} | tar -x -C "$OUT""#)).ok();
}
