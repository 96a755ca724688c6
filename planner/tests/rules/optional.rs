//! Optional hosts, and agents that are too old for them.

use crate::{story::probe_fault, *};

fn with_laptop(waves: &str) -> Fleet {
    Fleet::of(waves).set("laptop", "optional = true").rolling_back()
}

#[test]
fn no_wave_waits_for_an_optional_host() {
    let mut story = Story::begun(with_laptop("a laptop | b"));
    assert_eq!(story.soak("laptop", 600).converge("a").flying(), "b laptop");
    assert_eq!(story.converge("b").rollout("stable"), R::Terminal);
    assert_eq!(story.converge("laptop").code("laptop"), Code::UpToDate);
}

#[test]
fn an_optional_host_that_sleeps_in_its_soak_gives_up_its_slot_and_soaks_on_its_return() {
    let mut story =
        Story::begun(with_laptop("laptop z").budget("maxInFlight = 1\ncountUnhealthy = true"));
    story.soak("laptop", 600).offline("laptop");
    assert_eq!((story.flying().as_str(), story.alerts().as_str()), ("z", ""));
    assert_eq!(story.converge("z").rollout("stable"), R::Terminal);
    assert_eq!(story.online("laptop").soak("laptop", 600).host("laptop"), Soaking);
    assert!(story.view().host(&story::name("laptop")).unwrap().quarantined.is_empty());
}

#[test]
fn an_optional_host_that_fails_raises_an_alert_and_stops_nothing() {
    let mut story = Story::settled(with_laptop("a laptop | b"));
    story.push("v2").fail_back("laptop").converge("a");
    assert_eq!((story.flying().as_str(), story.alerts().as_str()), ("b", "host-failed"));
}

#[test]
fn an_optional_host_that_fails_after_its_soak_is_sent_back_alone() {
    let mut story = Story::settled(with_laptop("a laptop | b"));
    story.push("v2").converge("laptop a").health("laptop", Health::Failed(probe_fault()));
    assert_eq!((story.revert_to("laptop").unwrap().as_str(), story.revert_to("a")), ("v1", None));
    assert_eq!(story.come_back("laptop").converge("b").rollout("stable"), R::Terminal);
    assert_eq!(story.alerts(), "host-failed");
}

#[test]
fn a_host_whose_agent_would_ignore_its_leaf_is_not_dispatched_until_an_operator_allows_it() {
    let mut story = Story::settled(with_laptop("a laptop"));
    assert!(story.refused("allow-old-agents stable").contains("no host"));
    story.report("a", |report| report.agent = None).report("laptop", |report| report.agent = None);
    assert_eq!(story.push("v2").converge("a").flying(), "");
    let why = story.why("laptop");
    assert!(why.reason.as_str().contains("its agent (0.1.0) would ignore `optional`"), "{why:?}");
    assert_eq!((why.code, story.alerts().as_str()), (Code::OldAgent, "old-agent"));
    assert_eq!(why.command.unwrap().as_str(), "nixfleet rollout allow-old-agents stable@v2");
    assert_eq!(story.run("allow-old-agents stable").flying(), "laptop");
    // The permission is for that rollout alone.
    assert_eq!(story.finish().push("v3").flying(), "a");
}
