//! Opens every set of fixtures, and compares what comes out with what its own version saw.
//!
//! Releases go stale and rollouts are pruned, so whatever depends on the date is compared in
//! process, as of the log's last entry. The real programs are asked only for the rest.

use std::{collections::BTreeMap, fs};

use nixfleet_manifests::{
    Fleet, Format, ReleaseFiles, Stamp, Trust, VerifiedRelease, verify_proof,
};
use nixfleet_planner::{Releases, RunsView, Snapshot, State, View, apply};
use nixfleet_proto::log::Entry;
use serde_json::{Value, json};

use super::{
    fixtures::{FOR_EVER, Set},
    story::AGENTS,
};
use crate::harness::wait_until;

/// Sentences for people, which a later version may word otherwise.
const PROSE: [&str; 4] = ["reason", "message", "command", "result"];

/// Asserts that `now` has all that `then` had. It may have more keys.
#[track_caller]
fn assert_keeps(place: &str, then: &Value, now: &Value) {
    match (then, now) {
        (Value::Object(then), Value::Object(now)) => {
            for (key, value) in then.iter().filter(|(key, _)| !PROSE.contains(&key.as_str())) {
                let place = format!("{place}.{key}");
                assert_keeps(&place, value, now.get(key).unwrap_or_else(|| panic!("no {place}")));
            }
        }
        (Value::Array(then), Value::Array(now)) if then.len() == now.len() => {
            for (index, (then, now)) in then.iter().zip(now).enumerate() {
                assert_keeps(&format!("{place}[{index}]"), then, now);
            }
        }
        _ => assert_eq!(then, now, "{place}"),
    }
}

#[track_caller]
fn assert_tells(text: impl ToString, part: &str) {
    assert!(text.to_string().contains(part), "no {part:?} in {}", text.to_string());
}

/// What a backup holds, read as docs/formats.md describes it. Nothing in it has several parts.
#[derive(Default)]
struct Stored {
    entries: Vec<Entry>,
    releases: Releases,
    snapshots: Vec<Snapshot>,
}

impl Stored {
    fn of(set: &Set) -> Self {
        let (backup, mut stored) = (set.read("fleet.backup"), Self::default());
        let mut rest = backup.strip_prefix(b"nixfleet-backup 1 default\n").unwrap();
        while !rest.starts_with(b"end ") {
            let end = rest.iter().position(|byte| *byte == b'\n').unwrap();
            let words: Vec<_> = str::from_utf8(&rest[..end]).unwrap().split([' ', '~']).collect();
            let bytes;
            (bytes, rest) = rest[end + 1..].split_at(words.last().unwrap().parse().unwrap());
            match words[..] {
                ["log", ..] => stored.entries.push(serde_json::from_slice(bytes).unwrap()),
                ["object", _, "snapshot", ..] => {
                    stored.snapshots.push(Snapshot::parse(bytes).unwrap())
                }
                ["object", _, "release", digest, ..] => {
                    let files = ReleaseFiles::from_bundle(bytes).unwrap();
                    let opened = VerifiedRelease::reopen(files, digest.parse().unwrap()).unwrap();
                    stored.releases.insert(opened.release().digest, opened.release().clone());
                }
                _ => {}
            }
        }
        stored
    }

    fn fold(&self, mut state: State) -> State {
        for entry in &self.entries[state.sequence() as usize..] {
            apply(&mut state, entry, &self.releases).unwrap();
        }
        state
    }
}

fn assert_state_is_whole(set: &Set, state: &State) {
    let (view, mut runs) = (View::new(state, state.at()), RunsView::new(state, state.at()));
    let mut compare = |command: &str, answer: &dyn Fn(&mut RunsView, &str) -> Value| {
        for (name, then) in set.answers_to(&format!("nixfleet {command}")) {
            assert_keeps(&format!("`{command} {name}`"), then, &answer(&mut runs, name));
        }
    };
    let task = |runs: &mut RunsView, id: &str| json!(runs.detail(id.parse().unwrap(), 0).unwrap());
    compare("alerts", &|_, _| json!(view.alerts()));
    compare("rollout list", &|_, _| json!(view.rollouts()));
    compare("rollout show", &|_, id| json!(view.rollout(id).unwrap()));
    compare("host show", &|_, name| json!(view.host(&name.parse().unwrap()).unwrap()));
    compare("run list", &|runs, _| json!(runs.list(false)));
    compare("job list", &|runs, _| json!(runs.list(true)));
    compare("run show", &task);
    compare("job show", &task);

    // What people and hosts said is kept too, within the prose.
    for (id, state, said) in [
        ("stable@v1", "Terminal", ""),
        ("stable@v2", "Reverted", "too slow"),
        ("stable@v3-bad", "Reverted", "the service is broken"),
        ("slow@two", "Converging", ""),
        ("spare@one", "Cancelled", "ops"),
    ] {
        let rollout = view.rollout(id).unwrap().summary;
        assert_eq!(rollout.state.to_string(), state, "{id}");
        assert_tells(rollout.reason, said);
    }
    assert!(view.resolve("slow@three").unwrap().queued.is_some());
    assert_tells(String::from_utf8(state.snapshot()).unwrap(), "a disk is failing");
}

#[test]
fn a_log_folds_to_the_fleet_that_it_was() {
    for set in Set::each() {
        let stored = Stored::of(&set);
        let empty = State::new(Default::default(), stored.entries[0].epoch);
        assert_state_is_whole(&set, &stored.fold(empty));
    }
}

#[test]
fn a_snapshot_and_the_entries_after_it_fold_to_the_fleet_that_it_was() {
    for set in Set::each() {
        let mut stored = Stored::of(&set);
        let snapshot = stored.snapshots.pop().unwrap();
        let release = stored.releases[&snapshot.release().unwrap()].clone();
        let state = snapshot.restore(Some(release)).unwrap();
        assert!((1..5).contains(&(stored.entries.len() - state.sequence() as usize)));
        assert_state_is_whole(&set, &stored.fold(state));
    }
}

/// Asks a running server for all that does not change with time.
fn assert_server_remembers(set: &Set) {
    let ask = |words: &str| set.story.fleet.shell(&format!("nixfleet {words} --json"));
    for (name, then) in set.answers_to("nixfleet host show") {
        let now = ask(&format!("host show {name}")).json();
        for key in ["closure", "held", "standing", "fingerprint", "quarantined", "probes"] {
            assert_keeps(&format!("{name}.{key}"), &then[key], &now[key]);
        }
    }
    for (id, then) in set.answers_to("nixfleet rollout show") {
        let now = ask(&format!("rollout show {id}")).json();
        assert_eq!(now["openedAt"], then["openedAt"], "{id}");
        if !then["endedAt"].is_null() && now["state"] != "Pruned" {
            assert_eq!(
                (&now["state"], &now["endedAt"]),
                (&then["state"], &then["endedAt"]),
                "{id}"
            );
        }
    }
    for (id, then) in set.answers_to("nixfleet rollout events") {
        let mut now = Vec::new();
        wait_until("the events to be read", || {
            let run = ask(&format!("rollout events {id}"));
            (run.code == 0).then(|| now = run.json_lines()).is_some()
        });
        now.truncate(then.as_array().unwrap().len());
        assert_keeps(id, then, &now.into());
    }
    for noun in ["run", "job"] {
        for (id, then) in set.answers_to(&format!("nixfleet {noun} show")) {
            assert_keeps(id, then, &ask(&format!("{noun} show {id}")).json());
        }
    }
    let log = set.story.fleet.server.as_ref().unwrap().stderr();
    assert_tells(&log, "starting from the snapshot");
    assert!(!log.contains("ERROR") && !log.contains("is folded on instead"), "{log}");
}

#[test]
fn a_server_and_its_agents_go_on_from_their_folders() {
    for mut set in Set::each() {
        set.story.up(FOR_EVER);
        assert_server_remembers(&set);

        // Every host has booted since, so `d` has lost the closure that it was trying.
        for name in AGENTS {
            set.story.fleet.host(name).set_current("v1");
            set.story.start_agent(name, "second");
        }
        let Set { mut story, answers } = set;
        let unsent = &answers["nixfleet-agent status --state-dir hosts/a/state"];
        let unsent = format!(r#""at":{}"#, unsent["reportedAt"]);
        let export =
            |fleet: &crate::harness::Fleet| fleet.shell("nixfleet audit export").ok().stdout;
        wait_until("the unsent report to be in the log", || export(&story.fleet).contains(&unsent));
        wait_until("`d` to give its soak up", || {
            let events = story.fleet.shell("nixfleet rollout events slow@two --json").stdout;
            events.contains("the host restarted before the commit")
        });

        story.fleet.file =
            fs::read_to_string(story.fleet.path("fleet.toml")).unwrap().parse().unwrap();
        story.fleet.configure(
            "hosts = { a.closureHash = 'v4', b.closureHash = 'v4', c.closureHash = 'v4' }",
        );
        story.fleet.release("v4");
        story.fleet.wait("v4").ok();
        story.wait_for_host("c", "Converged", "v4");
        let activations =
            ["a", "b", "c"].map(|name| story.fleet.host(name).activations().join(" "));
        assert_eq!(activations, ["v4", "", "v4"]);
        assert_tells(&story.fleet.wait_for_why("b", "held")["reason"], "a disk is failing");

        // The log after the upgrade continues the fixture's hash chain.
        let audit = &answers["nixfleet audit verify audit.jsonl --approvals --commands --host a"];
        story.fleet.write("later.jsonl", export(&story.fleet));
        let later =
            story.say(&format!("audit verify later.jsonl --head {}", audit["head"]["hash"]));
        assert_eq!(later["pinned"], audit["head"]);
    }
}

#[test]
fn a_backup_restores() {
    for mut set in Set::each() {
        set.story
            .fleet
            .shell("rm -r server && nixfleet bus restore fleet.backup --dir server")
            .ok();
        set.story.up(FOR_EVER);
        assert_server_remembers(&set);
    }
}

#[test]
fn an_agents_state_and_an_audit_export_read_as_they_did() {
    for set in Set::each() {
        let mut read = BTreeMap::new();
        for command in ["nixfleet-agent status --state-dir", "nixfleet audit verify"] {
            for (rest, then) in set.answers_to(command) {
                let now = set.story.fleet.shell(&format!("{command} {rest} --json")).json();
                assert_keeps(rest, then, &now);
                read.insert(rest.split(' ').next().unwrap(), now);
            }
        }
        let (sick, soaking) = (&read["hosts/a/state"], &read["hosts/d/state"]);
        assert!(sick["unsentReports"].as_u64() > Some(0));
        assert_tells(&sick["health"], "the host is sick");
        assert_eq!((&soaking["rollout"], &soaking["running"]), (&json!("slow@two"), &json!("v2")));

        let audit = &read["audit.jsonl"];
        let ran: Vec<_> =
            audit["ran"].as_array().unwrap().iter().map(|it| &it["closure"]).collect();
        assert_eq!(ran, ["v0", "v1", "v2", "v1", "v3-bad", "v1"]);
        assert_eq!(audit["enrolments"], 1);
        assert_tells(&audit["approvals"], "rollout approve stable@v2");
        assert_tells(&audit["commands"], "sold for parts");
    }
}

#[test]
fn a_release_verifies_and_its_fleet_file_still_gives_the_same_plans() {
    for set in Set::each() {
        let files = nixfleet_ci_signer::read_release(&set.story.fleet.path("release")).unwrap();
        let trust = Trust::parse(&set.read("trust.json")).unwrap();
        let then = files.claimed_signed_at().unwrap();
        let summary = json!(files.verify(&trust, then).unwrap());
        assert_keeps("verify", &set.answers["nixfleet verify release"], &summary);

        let verified = VerifiedRelease::verify(files, &trust, then).unwrap();
        let proof = verified.proof(&"slow".parse().unwrap(), &"d".parse().unwrap()).unwrap();
        let leaf = verify_proof(&proof, &trust, then).unwrap().leaf().clone();
        assert_eq!((leaf.target_closure.as_str(), leaf.soak_seconds), ("v2", 36000));
        assert_eq!((leaf.probes[0].name.as_str(), leaf.actions.len()), ("service", 3));

        // Otherwise the first signature by a newer nixfleet would roll every channel out again.
        let fleet = Fleet::parse(&set.read("fleet.toml"), Format::Toml, then).unwrap();
        let again = fleet.preview(&Stamp::new("v3-bad".parse().unwrap(), then)).unwrap();
        assert_eq!(again.channels, verified.release().channels);
    }
}
