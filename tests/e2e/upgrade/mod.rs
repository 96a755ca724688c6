//! This version beside the last release, whose programs `make test-upgrade` builds.

mod agents;
mod servers;
mod state_folder;

use std::{env, path::PathBuf};

use crate::harness::Fleet;

/// A program of the last release.
fn old(program: &str) -> PathBuf {
    let folder = env::var_os("NIXFLEET_LAST_RELEASE").expect("`make test-upgrade` sets this");
    PathBuf::from(folder).join(program)
}

/// Takes a fleet of `a` and `b` through a good release, one that is undone by its policy, and one
/// that an operator rolls back.
fn ship_fail_and_roll_back(fleet: &mut Fleet) {
    fleet.start("v1");
    fleet.wait("v1").ok();
    fleet.release("bad");
    fleet.wait("bad").exits(1);
    fleet.wait_for_state("bad", "Reverted");
    fleet.release("v2");
    fleet.wait("v2").ok();
    fleet.nixfleet(&["rollout", "rollback", "stable"]).ok();
    fleet.wait_for_state("v2", "Reverted");
    assert_eq!(fleet.host("a").activations(), ["v1", "bad", "v1", "v2", "v1"]);
    assert_eq!(fleet.host("b").activations(), ["v1", "v2", "v1"]);
    assert_eq!(["a", "b"].map(|name| fleet.host(name).committed()), ["v1"; 2]);
}

fn pair() -> Fleet {
    Fleet::new(&["a", "b"]).with_waves(&[&["a"], &["b"]]).with_rollback()
}
