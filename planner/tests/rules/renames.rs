//! A slot, and all else that is known of a host, belongs to its key.

use nixfleet_proto::intent::Order;

use crate::*;

fn pair() -> Story {
    Story::settled(Fleet::of("a b").budget("maxInFlight = 1"))
}

#[test]
fn a_host_that_is_renamed_in_flight_keeps_its_slot_and_then_gets_the_release() {
    let mut story = pair();
    story.push("v2").stage("a", Stage::Switching).rename(&[("a", "z")]).push("v3");
    assert_eq!(story.flying(), "z");
    story.state.check_snapshot().unwrap();
    assert_eq!(story.online("z").converge("z").flying(), "b");
    story.finish();
    assert_eq!(story.history(), "stable@v1:Terminal stable@v2:Terminal stable@v3:Terminal");
    assert_eq!((story.code("z"), story.told("a is renamed to z")), (Code::UpToDate, 1));
}

#[test]
fn a_renamed_host_keeps_its_hold_and_its_way_back() {
    let mut story = pair();
    story.run("hold a").rename(&[("a", "z")]).push("v2").online("z").converge("b");
    assert_eq!(story.code("z"), Code::Held);
    story.run("unhold z").converge("z").run("rollback stable").come_back("b");
    assert_eq!(story.revert_to("z").unwrap(), "v1");
}

#[test]
fn a_rollout_that_knows_a_host_by_its_old_name_sends_it_the_leaf_of_that_name() {
    let mut story = pair();
    story.push("v2").rename(&[("b", "z")]).push("v3").online("z").converge("a");
    let Some(Order::Activate(order)) = story.intent("z").order else { panic!("z has no order") };
    assert!(order.proof.leaf.get().contains(r#""hostname":"b""#));
}

#[test]
fn machines_that_trade_names_under_one_ref_are_rolled_out_anew() {
    let mut story = pair();
    story.fleet.closures = [("a".into(), "for-a".into()), ("b".into(), "for-b".into())].into();
    story.push("v2").finish().rename(&[("a", "b"), ("b", "a")]).push("v2").online("a").online("b");
    assert_eq!((story.show("stable").summary.attempt, story.flying().as_str()), (2, "a"));
    story.state.check_snapshot().unwrap();
    let runs = story.finish().view().hosts().into_iter().map(|host| host.closure.unwrap());
    assert_eq!(runs.map(|closure| closure.to_string()).collect::<Vec<_>>(), ["for-a", "for-b"]);
}

#[test]
fn why_says_that_an_old_agent_cannot_follow_a_rename() {
    let mut story = pair();
    story.report("a", |report| report.agent = None).rename(&[("a", "z")]).push("v2");
    let reason = story.why("z").reason.to_string();
    assert!(reason.contains("z was a, and its agent is too old") && reason.contains("--host z"));
}

#[test]
fn a_release_with_the_last_good_closures_withdraws_the_live_one_across_a_rename() {
    let mut story = pair();
    story.push("v2").rename(&[("b", "z")]);
    story.fleet.closures = ["a", "z"].map(|host| (host.into(), "v1".into())).into();
    assert_eq!(story.push("v3").rollout("stable@v2"), R::Superseded);
}
