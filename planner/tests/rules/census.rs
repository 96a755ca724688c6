//! After the log was lost or put back, orders wait until the hosts have said what they did.

use nixfleet_proto::{
    intent::{Epoch, Position},
    log::Fact,
    report::Work,
    time::after,
};

use crate::*;

fn restore(story: &mut Story) -> &mut Story {
    story.tick(vec![Fact::Restored { epoch: Epoch(2), witness: None }])
}

fn answer<'a>(story: &'a mut Story, hosts: &str) -> &'a mut Story {
    hosts.split(' ').for_each(|host| _ = story.online(host).report(host, |_| {}));
    story
}

/// The host is at this stage of an order that the log has never seen, from a release that was
/// signed `seconds` from now.
fn confess<'a>(story: &'a mut Story, host: &str, stage: Stage, seconds: i64) -> &'a mut Story {
    let order = Position { epoch: Epoch(1), sequence: 1 << 52 };
    let floor = Some(after(story.now, seconds));
    story.online(host).report(host, |report| {
        (report.work, report.floor) = (Some(Work::new(order, stage)), floor);
    })
}

#[test]
fn after_a_restore_no_host_is_dispatched_until_all_have_reported_or_are_offline() {
    let mut story = Story::settled(Fleet::of("a b c d e f g"));
    story.fleet = Fleet::of("a b c d e f").with("[[revocations]]\nhostname = 'e'");
    story.fleet.keyless.push("f".into());
    restore(&mut story).push("v2");
    assert_eq!(answer(&mut story, "a").offline("c").run("skip d").flying(), "");
    assert!(story.why("a").reason.as_str().contains("waits for b to report"));
    assert_eq!(answer(&mut story, "b").flying(), "a b");
    assert_eq!(story.code("e"), Code::Revoked);
}

#[test]
fn a_flight_that_the_log_has_never_seen_takes_a_slot_and_gets_no_second_order() {
    let mut story = Story::settled(Fleet::of("a b c").budget("maxInFlight = 2"));
    confess(restore(&mut story).push("v2"), "a", Stage::Switching, -1);
    assert_eq!(answer(&mut story, "b c").flying(), "b");
}

#[test]
fn after_a_restore_a_rollback_waits_for_reports_and_spares_hosts_on_a_later_release() {
    for (seconds, sent_to) in [(60, None), (-60, Some("v1".to_owned()))] {
        let mut story = Story::settled(Fleet::of("a b"));
        restore(story.push("v2").finish()).run("rollback stable");
        assert_eq!(answer(&mut story, "a").revert_to("a"), None);
        confess(&mut story, "b", Stage::Converged, seconds);
        assert_eq!((story.revert_to("a").as_deref(), story.revert_to("b")), (Some("v1"), sent_to));
    }
}

#[test]
fn without_a_restore_a_host_that_accepted_a_later_release_is_still_rolled_back() {
    let mut story = Story::settled(Fleet::of("a"));
    let floor = Some(after(story.now, 60));
    story.push("v2").finish().report("a", |report| report.floor = floor).run("rollback stable");
    assert_eq!(story.revert_to("a").as_deref(), Some("v1"));
}
