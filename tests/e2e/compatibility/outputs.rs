//! The keys and types of all that is printed under `--json`.

use std::collections::{BTreeMap, BTreeSet};

use rustix::process::Signal;
use serde_json::Value;

use super::{
    commands::Help,
    snapshot::Snapshot,
    story::{HOSTS, Story},
};

/// Objects whose keys are data.
const MAPS: [&str; 5] = [".args", ".budgets", ".labels", ".states", ".waves"];
/// Flags under which a command prints something else.
const VARIANTS: [&str; 3] = ["--detach", "--preview", "--wait"];

/// The types that each key has had, by the path of its object.
#[derive(Default)]
struct Shapes(BTreeMap<(String, String), BTreeSet<String>>);

impl Shapes {
    /// Records the objects in `value`, and returns its type, or `None` if that is unknown.
    fn note(&mut self, path: &str, value: &Value) -> Option<String> {
        Some(match value {
            Value::Null => return None,
            Value::Bool(_) => "bool".to_owned(),
            Value::Number(_) => "number".to_owned(),
            Value::String(_) => "string".to_owned(),
            Value::Array(list) => format!("[{}]", self.note_all(&format!("{path}[]"), list)?),
            Value::Object(map) if MAPS.iter().any(|name| path.ends_with(name)) => {
                format!("{{{}}}", self.note_all(&format!("{path}.*"), map.values())?)
            }
            Value::Object(object) => {
                for (key, value) in object {
                    assert!(!key.contains(['_', '-']), "{path}.{key} is not in camelCase");
                    let found = self.note(&format!("{path}.{key}"), value);
                    self.0.entry((path.to_owned(), key.clone())).or_default().extend(found);
                }
                "object".to_owned()
            }
        })
    }

    fn note_all<'a>(
        &mut self,
        path: &str,
        values: impl IntoIterator<Item = &'a Value>,
    ) -> Option<String> {
        let types: BTreeSet<_> = values.into_iter().filter_map(|it| self.note(path, it)).collect();
        (!types.is_empty()).then(|| Vec::from_iter(types).join("|"))
    }
}

fn look_at_everything(story: &mut Story) {
    for words in [
        "status",
        "alerts",
        "nudge",
        "rollout list",
        "rollout watch stable@v1",
        "host list",
        "run actions",
        "run greet --arg name=x --target all --preview",
        "host reboot a --preview",
        "check fleet.toml",
        "plan fleet.toml --against release",
        "plan release",
        "verify release",
        "doctor --release release --key keys/release",
    ] {
        story.say(words);
    }
    story.exits(1, "nixfleet rollout allow-old-agents stable@v1");
    story.exits(1, "nixfleet bus accept-loss");
    for rollout in ["stable@v2", "stable@v3-bad"] {
        story.say(&format!("rollout show {rollout}"));
        story.say(&format!("rollout events {rollout}"));
    }
    for host in HOSTS {
        story.say(&format!("why {host}"));
        story.say(&format!("host show {host}"));
        if host != "e" {
            story.exits(0, &format!("nixfleet-agent status --state-dir hosts/{host}/state"));
        }
    }
    for noun in ["run", "job"] {
        for listed in story.say(&format!("{noun} list")).as_array().unwrap() {
            story.say(&format!("{noun} show {}", listed["id"].as_str().unwrap()));
        }
    }
}

fn end_the_fleet(story: &mut Story) {
    story.say("host revoke e");
    story.say("release fleet.toml --out next --key keys/release --ref v3-bad");
    story.say("publish next");
    let export = story.fleet.shell("nixfleet audit export | tee audit.jsonl").json_lines();
    let head = export.last().unwrap()["end"]["head"].as_str().unwrap();
    story.say(&format!("audit verify audit.jsonl --head {head} --approvals --commands --host a"));
    story.say("bus backup fleet.backup --identity server/reconciler.key");
    story.fleet.down(Signal::TERM).ok();
    story.say("bus restore fleet.backup --dir restored");
}

#[test]
fn every_key_of_every_json_output_stays() {
    let mut story = Story::play();
    look_at_everything(&mut story);
    end_the_fleet(&mut story);

    let helps = Help::all(&story.fleet).into_iter().filter(Help::prints_json);
    let commands: Vec<_> = helps.map(|help| help.command).collect();
    let (mut shapes, mut unseen) = (Shapes::default(), BTreeSet::from_iter(&commands));
    for (line, value) in &story.printed {
        let begins = |command: &&String| format!("{line} ").starts_with(&format!("{command} "));
        let command = commands.iter().rfind(begins).unwrap();
        unseen.remove(command);
        let words = [command.strip_prefix("nixfleet ").unwrap_or(command)].into_iter();
        let words: Vec<_> =
            words.chain(VARIANTS.into_iter().filter(|it| line.contains(it))).collect();
        shapes.note(&format!("{} $", words.join(" ")), value);
    }
    assert!(unseen.is_empty(), "have the story run these with --json: {unseen:?}");

    let mut snapshot = Snapshot::default();
    for ((path, key), types) in shapes.0 {
        if types.is_empty() {
            snapshot.add(&path, &key);
        }
        types.iter().for_each(|found| snapshot.add(&path, format!("{key}:{found}")));
    }
    let about = "The objects in each --json output. A key without a type was always null or empty.";
    snapshot.check("json", about);
}
