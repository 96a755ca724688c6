//! The server of the last release, with these agents and this command line.

use rustix::process::Signal;

use super::{old, pair, ship_fail_and_roll_back};
use crate::harness::NIXFLEET;

#[test]
#[ignore = "`make test-upgrade` runs it"]
fn these_agents_work_with_the_old_server_and_this_server_goes_on_from_its_folder() {
    let mut fleet = pair();
    fleet.server_program = old("nixfleet");
    ship_fail_and_roll_back(&mut fleet);
    fleet.nixfleet(&["host", "show", "a"]).ok();

    fleet.down(Signal::TERM).ok();
    fleet.server_program = NIXFLEET.into();
    fleet.up();
    fleet.release("v3");
    fleet.wait("v3").ok();
    fleet.nixfleet(&["rollout", "rollback", "stable"]).ok();
    fleet.wait_until_all_run("v1");
}
