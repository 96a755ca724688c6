//! What `audit verify` finds in an export that was changed, and what only `--head` finds.

use nixfleet_proto::{
    Signed,
    log::{Decision, Entry, Fact},
};
use rustix::process::Signal;

use super::{
    export::{Export, line_of},
    *,
};

/// A rollout whose wave was approved, a hold, and a nudge. Nothing runs any more.
fn history() -> (Fleet, Export) {
    let waves = "rolloutPolicies.main.waves = [{ selector.all = true, approval = true }]";
    let mut fleet = Fleet::new(&["a"]).with(waves);
    fleet.start("v1");
    fleet.wait_for_why("a", "approval");
    fleet.line("rollout approve stable@v1 --reason tested").ok();
    fleet.wait("v1").ok();
    fleet.line("host hold a").ok();
    fleet.line("nudge").ok();
    let export = Export::of(&fleet);
    fleet.stop_agent("a", Signal::TERM);
    fleet.down(Signal::TERM);
    export.verify(&fleet, "").ok().prints(&format!("head: {}", export.head()));
    (fleet, export)
}

#[test]
fn a_changed_removed_or_reordered_entry_is_named() {
    let (fleet, export) = history();
    let (at, end) = (export.find(r#""hold":"a""#), export.0.len() - 1);
    let entry = export.entry(at).unwrap();
    let (number, last) = (entry.sequence, export.entry(end - 1).unwrap().sequence);
    let rehashed = line_of(&Entry { at: Timestamp::now(), ..entry });
    let release = export.find(r#"{"release":{"digest""#);
    for (changed, finding) in [
        (export.replace(r#""hold":"a""#, r#""hold":"b""#), format!("entry {number} was changed")),
        (export.edit(|it| it[at] = rehashed), format!("entry {number} was changed, or")),
        (export.edit(|it| drop(it.remove(at))), format!("entry {number} is missing")),
        (export.edit(|it| it.swap(at, at + 1)), format!("entry {number} is out of order")),
        (export.edit(|it| it.insert(at, it[at].clone())), format!("entry {number} is repeated")),
        (export.edit(|it| it[at].truncate(99)), format!("entry {number}, or its release, cannot")),
        (export.edit(|it| drop(it.remove(release + 1))), "entry 1 is missing".into()),
        (export.edit(|it| drop(it.remove(end - 1))), format!("entry {last} is missing")),
        (export.edit(|it| it.truncate(at)), "the file is cut short".into()),
        (export.edit(|it| it.push(it[at].clone())), "something follows the end".into()),
        (export.replace("freshnessWindow", "freshnesswindow"), "was changed".into()),
        (export.edit(|it| drop(it.remove(release))), "entry 1: release".into()),
        (export.replace(r#""fleet":"default"}}"#, r#""fleet":"x"}}"#), "of fleet default".into()),
        (
            export.replace(r#"{"export":{"version":1"#, r#"{"export":{"version":2"#),
            "upgrade".into(),
        ),
        (Export(vec![]), "not what `nixfleet audit export` writes".into()),
    ] {
        assert_eq!(changed.verify(&fleet, "").exits(1).warns(&finding).stdout, "");
    }
}

#[test]
fn a_log_that_is_rewritten_whole_cannot_forge_a_signature_and_only_the_head_finds_the_rest() {
    let (fleet, export) = history();
    let forger = fleet.key("forger").identity;
    let each_fact =
        |change: &dyn Fn(&mut Fact)| export.rewrite(|it| it.facts.iter_mut().for_each(change));
    let forged_reports = each_fact(&|fact| {
        if let Fact::Report(report) = fact {
            *report = Signed::new(Report::clone(report), &forger);
        }
    });
    let forged_commands = |with_own_key: bool| {
        each_fact(&|fact| {
            if let Fact::Command(signed) = fact {
                let mut command = (**signed).clone();
                command.key = if with_own_key { forger.public() } else { command.key };
                *signed = Signed::new(command, &forger);
            }
        })
    };
    let is_answer = |made: &Decision| matches!(made, Decision::Answer { .. });
    let unasked = export.rewrite(|entry| {
        entry.facts.retain(|fact| !matches!(fact, Fact::Command(_)));
        entry.decisions.retain(|made| !is_answer(made));
    });
    let at = export.find(r#""hold":"a""#);
    for (changed, finding) in [
        (forged_reports, "a report of a is not signed by that host's key"),
        (forged_commands(false), "`rollout approve stable@v1` is not signed by its key"),
        (forged_commands(true), "`rollout approve stable@v1` is not signed by an operator"),
        (export.replace(r#""by":"ops""#, r#""by":"eve""#).rewrite(|_| ()), "eve did not sign"),
        (unasked, "`rollout approve stable@v1` does, and nobody signed that"),
        (export.rewrite(|it| it.decisions.retain(|made| !is_answer(made))), "differ in number"),
        (export.edit(|it| it.insert(at, it[at].clone())).rewrite(|_| ()), "was taken before"),
    ] {
        changed.verify(&fleet, "").exits(1).warns(finding);
    }
    let trust = std::fs::read_to_string(fleet.path("trust.json")).unwrap();
    fleet.write(
        "other.json",
        trust.replace(&fleet.key("release").public, &forger.public().to_string()),
    );
    export.verify(&fleet, " --trust other.json").exits(1).warns("matches no trusted key");

    // A forger needs no key to leave an entry out.
    let head = format!(" --head {}", export.head());
    export.verify(&fleet, &head).ok().prints("the log that --head vouches for");
    let without_hold = export.edit(|it| drop(it.remove(at))).rewrite(|_| ());
    let run =
        without_hold.verify(&fleet, " --commands").ok().prints("rewritten whole would verify");
    assert!(!run.stdout.contains("host hold"));
    without_hold.verify(&fleet, &head).exits(1).warns("the log was rewritten");
}
