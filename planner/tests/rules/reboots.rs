//! Releases that need a reboot.

use crate::{story::name, *};

const AUTO: &str = "reboot = 'auto'";

fn warn(story: &mut Story, host: &str, stage: Stage, warning: &str) {
    story.stage(host, Stage::Switching).report(host, |report| {
        let work = report.work.as_mut().unwrap();
        (work.stage, work.warning) = (stage, Some(warning.into()));
    });
}

#[test]
fn why_of_a_staged_host_names_the_reboot_command_the_alternative_and_any_warning() {
    let mut story = Story::begun(Fleet::of("a"));
    warn(&mut story, "a", Stage::Deferred("it changes kernel".into()), "one boot is not promised");
    let why = story.why("a");
    assert_eq!(
        why.reason.as_str(),
        "a is staged for its next boot (it changes kernel); warning: one boot is not promised; \
         reboot it, or set whenRebootNeeded = \"switch\" to have such a release applied live."
    );
    assert_eq!(why.command.unwrap().as_str(), "nixfleet host reboot a");
    assert_eq!(story.view().status().reboot_pending, 1);
}

#[test]
fn why_says_when_an_old_agent_is_what_keeps_a_host_from_switching_live() {
    let mut story = Story::begun(Fleet::of("a").policy("whenRebootNeeded = 'switch'"));
    let why = story.report("a", |report| report.agent = None).defer("a").why("a");
    assert!(why.reason.as_str().contains("its agent is too old for whenRebootNeeded"), "{why:?}");
    assert_eq!(why.command, None);
}

#[test]
fn a_pending_reboot_is_shown_and_holds_nothing_back() {
    let mut story = Story::begun(Fleet::of("a | b").policy("whenRebootNeeded = 'switch'"));
    story.report("a", |report| report.reboot_pending = Some("kernel, initrd".into())).finish();
    assert_eq!((story.rollout("stable"), story.alerts()), (R::Terminal, String::new()));
    let host = story.view().host(&name("a")).unwrap();
    assert_eq!((host.summary.reboot_pending, host.why.code), (true, Code::UpToDate));
    assert!(host.why.reason.as_str().ends_with("a reboot is pending (kernel, initrd)."));
    assert_eq!(story.view().status().reboot_pending, 1);
}

#[test]
fn a_host_whose_reboot_failed_is_dispatched_again_after_ten_minutes_or_a_nudge() {
    let mut story = Story::begun(Fleet::of("a").policy(AUTO));
    let fail = |story: &mut Story| {
        warn(
            story,
            "a",
            Stage::Deferred("it changes kernel".into()),
            "the reboot failed: a backup runs",
        );
    };
    fail(&mut story);
    assert_eq!(
        story.why("a").reason.as_str(),
        "a is staged for its next boot (it changes kernel), and is tried again in 10m, as the reboot failed: a backup runs."
    );
    assert_eq!((story.alerts(), story.told("a backup runs")), ("needs-reboot".into(), 1));
    assert_eq!(story.wait(599).flying(), "");
    assert_eq!(story.wait(1).flying(), "a");
    fail(&mut story);
    assert_eq!(story.run("nudge").flying(), "a");
}

#[test]
fn a_host_that_must_not_reboot_itself_is_not_given_to_an_agent_that_would() {
    let mut story = Story::settled(Fleet::of("a b").policy(AUTO));
    story.fleet = story.fleet.clone().set("a", "reboot = 'manual'").set("b", "reboot = 'manual'");
    story.report("a", |report| report.agent = None).push("v2");
    assert_eq!((story.code("a"), story.flying()), (Code::OldAgent, "b".into()));
    assert_eq!(story.defer("b").wait(3000).flying(), "");
}

#[test]
fn a_cancel_leaves_a_host_alone_that_already_runs_what_it_has_staged() {
    let mut story = Story::settled(Fleet::of("a"));
    story.push("v2").soak("a", 0).defer("a").run("cancel stable");
    assert_eq!((story.revert_to("a"), story.code("a")), (None, Code::NeedsReboot));
}
