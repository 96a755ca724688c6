//! The state stays bounded, and a snapshot of it is as good as the log.

use nixfleet_planner::{Snapshot, SnapshotError};

use crate::*;

fn restart_from_a_snapshot(story: &mut Story) -> usize {
    let bytes = story.state.snapshot();
    let snapshot = Snapshot::parse(&bytes).unwrap();
    let release = snapshot.release().map(|digest| story.releases[&digest].clone());
    let restored = snapshot.restore(release).unwrap();
    assert!(restored == story.state);
    story.state = restored;
    bytes.len()
}

#[test]
fn the_state_stops_growing_over_years_of_daily_rollouts_and_passing_hosts() {
    let mut story = Story::settled(Fleet::of("a"));
    let mut sizes = Vec::new();
    for day in 1000..2200 {
        story.fleet = Fleet::of(&format!("a h{}", 1000 + day / 20));
        story.push(&format!("v{day}"));
        if day % 10 == 0 {
            story.fail_back("a").finish().run("cancel stable");
        }
        story.finish().wait(86400);
        if day % 100 == 99 {
            sizes.push(restart_from_a_snapshot(&mut story));
        }
    }
    let [first, .., full, last] = sizes[..] else { unreachable!() };
    assert!(full > first * 3 / 2 && last < full + full / 100, "{sizes:?}");
    let rollouts = story.view().rollouts();
    let unpruned = rollouts.iter().filter(|rollout| rollout.state != R::Pruned).count();
    assert_eq!((rollouts.len(), unpruned), (1000, 89));
    assert!(story.state.releases_in_use().len() <= 3);
}

#[test]
fn a_large_fleet_keeps_the_hosts_of_only_its_last_few_rollouts() {
    let hosts: Vec<_> = (0..4001).map(|number| format!("h{number}")).collect();
    let mut story = Story::new(Fleet { keyless: hosts.clone(), ..Fleet::of(&hosts.join(" ")) });
    for number in 1..=10 {
        story.push(&format!("v{number}"));
    }
    let pruned = story.history().matches("Pruned").count();
    assert!(pruned == 1 && story.history().starts_with("stable@v1:Pruned"), "{}", story.history());
}

#[test]
fn a_snapshot_with_any_byte_changed_or_of_a_later_version_is_refused() {
    let bytes = Story::begun(Fleet::of("a")).state.snapshot();
    for at in 0..bytes.len() {
        let mut changed = bytes.clone();
        changed[at] ^= 1;
        assert!(Snapshot::parse(&changed).is_err() && Snapshot::parse(&bytes[..at]).is_err());
    }
    let later = String::from_utf8(bytes).unwrap().replacen(" 1 ", " 2 ", 1);
    let refusal = Snapshot::parse(later.as_bytes()).unwrap_err();
    assert_eq!(refusal, SnapshotError::UnknownVersion("2".into()));
}
