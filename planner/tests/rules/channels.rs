//! The queue of each channel, and the edges between channels.

use crate::*;

fn chain() -> Fleet {
    Fleet::of("s").channel("edge", "e").channel_edge("edge", "stable")
}

#[test]
fn only_the_newest_waiting_ref_is_kept() {
    let mut story = Story::begun(Fleet::of("a"));
    assert_eq!(story.push("v2").push("v3").history(), "stable@v1:Converging stable@v2:Superseded");
    assert!(story.view().resolve("stable@v3").unwrap().queued.is_some());
    assert_eq!(story.converge("a").rollout("stable@v3"), R::Converging);
}

#[test]
fn going_back_to_the_live_ref_drops_the_waiting_one() {
    let mut story = Story::begun(Fleet::of("a"));
    story.push("v2").push("v1").finish();
    assert_eq!(story.history(), "stable@v1:Terminal stable@v2:Superseded");
}

#[test]
fn a_pushed_fix_supersedes_a_halted_rollout_once_nothing_is_in_flight() {
    let mut story = Story::begun(Fleet::of("a b"));
    assert_eq!(story.fail("a").push("v2").history(), "stable@v1:Halted");
    assert_eq!(story.converge("b").history(), "stable@v1:Superseded stable@v2:Converging");
}

#[test]
fn a_waiting_ref_supersedes_a_stalled_rollout() {
    let mut story = Story::begun(Fleet::of("a | b").set("0", "minHealthy = 1"));
    story.stage("a", Stage::Declined(Decline::Held)).offline("a").push("v2");
    assert_eq!(story.wait(3500).history(), "stable@v1:Active");
    assert_eq!(story.wait(100).history(), "stable@v1:Superseded stable@v2:Active");
}

#[test]
fn a_waiting_ref_supersedes_a_rollout_that_waits_only_for_reboots() {
    for fleet in [Fleet::of("a"), Fleet::of("a | b"), Fleet::of("a b").edge("a", "b")] {
        let mut story = Story::begun(fleet);
        assert_eq!(story.defer("a").push("v2").rollout("stable@v1"), R::Superseded);
    }
    let mut story = Story::begun(Fleet::of("a b"));
    story.defer("a").stage("b", Stage::Declined(Decline::Held)).push("v2");
    assert_eq!(story.rollout("stable@v1"), R::Active);
}

#[test]
fn a_paused_rollout_is_never_superseded() {
    let mut story = Story::begun(Fleet::of("a | b"));
    story.fail("a").run("pause stable").push("v2").wait(7200);
    assert_eq!((story.history().as_str(), story.code("b")), ("stable@v1:Halted", Code::Halted));
}

#[test]
fn a_channel_waits_for_the_one_before_it_and_the_hold_is_logged_once() {
    let mut story = Story::begun(chain());
    assert_eq!((story.flying().as_str(), story.code("s")), ("e", Code::ChannelEdge));
    story.soak("e", 60).wait(30).health("e", Health::Passing);
    assert_eq!(story.told("channel edge"), 1);
    assert_eq!(story.converge("e").flying(), "s");
}

#[test]
fn a_chain_of_channel_edges_holds_every_later_channel_and_clears_within_one_tick() {
    let mut fleet = chain().channel("last", "l").channel_edge("stable", "last");
    fleet.closures.insert("s".into(), "same".into());
    let mut story = Story::settled(fleet);
    assert_eq!(story.push("v2").flying(), "e");
    assert!(story.why("l").reason.as_str().contains("edge@v2"));
    assert_eq!(story.converge("e").flying(), "l");
}

#[test]
fn an_earlier_channel_with_no_hosts_holds_no_channel_back() {
    let fleet = Fleet::of("s").channel("edge", "").channel_edge("edge", "stable");
    assert_eq!(Story::begun(fleet).flying(), "s");
}

#[test]
fn a_predecessor_that_did_not_succeed_holds_until_it_does_or_an_operator_approves() {
    for stop in ["pause edge", "cancel edge", "rollback edge"] {
        let mut story = Story::begun(chain());
        story.run(stop);
        assert!(story.alerts().contains("channel-edge"), "{stop}");
        assert_eq!((story.host("s"), story.code("s")), (Pending, Code::ChannelEdge));
        assert_eq!(story.run("approve stable@v1").host("s"), Activating);
    }
    let mut story = Story::begun(chain());
    assert_eq!(story.fail("e").push("v2").flying(), "e");
    assert_eq!(story.converge("e").flying(), "s");
    assert_eq!(story.rollout("stable@v1"), R::Superseded);
}

#[test]
fn a_release_that_passed_is_held_while_a_later_one_is_in_trouble() {
    let mut story = Story::begun(chain());
    story.converge("e").push("v2").converge("e").push("v3").fail("e").converge("s");
    assert_eq!((story.flying().as_str(), story.code("s")), ("", Code::ChannelEdge));
    assert_eq!(story.run("cancel edge").flying(), "");
    assert_eq!(story.push("v4").flying(), "e");
}

#[test]
fn steady_pushes_neither_starve_a_later_channel_nor_hand_it_something_untried() {
    let mut story = Story::begun(chain());
    story.push("v2").push("v3").converge("e");
    assert_eq!(
        (story.flying().as_str(), story.show("stable").summary.id.to_string()),
        ("e s", "stable@v1".into())
    );
    story.push("v4").converge("e").push("v5").converge("e").push("v6").converge("s");
    assert_eq!(story.show("stable").summary.id.to_string(), "stable@v4");
    assert_eq!(story.rollout("stable@v3"), R::Superseded);
}

#[test]
fn two_predecessors_come_to_agree_on_a_release_under_steady_pushes() {
    let mut story = Story::begun(chain().channel("lab", "l").channel_edge("lab", "stable"));
    story.push("v2").converge("e").push("v3").converge("e").push("v4").converge("l s");
    // They are out of step now, and each push comes between their ends.
    for (round, host) in ["e", "l", "e", "l"].into_iter().enumerate() {
        story.push(&format!("w{round}")).converge(host);
    }
    assert_eq!(story.host("s"), Activating);
    let taken = story.show("stable").summary.id.channel_ref;
    assert_eq!(
        ["edge", "lab"].map(|channel| story.rollout(&format!("{channel}@{taken}"))),
        [R::Terminal; 2]
    );
}

#[test]
fn channels_that_share_no_successor_each_take_the_newest_ref() {
    let mut story = Story::begun(chain().channel("lab", "l"));
    story.push("v2").converge("l").push("v3").converge("e");
    assert_eq!(story.show("edge").summary.id.to_string(), "edge@v3");
}

#[test]
fn a_channel_that_loses_its_hosts_ends_its_rollout() {
    let mut story = Story::begun(chain());
    story.fleet = Fleet::of("s");
    assert_eq!(story.push("v1").rollout("edge@v1"), R::Superseded);
    assert_eq!(story.flying(), "s");
}
