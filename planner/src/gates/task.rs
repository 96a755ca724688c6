//! A rollout never changes a host while a run or a job does.

use nixfleet_proto::log::Wait;

use crate::state::Host;

pub fn check(host: &Host) -> Result<(), Wait> {
    if host.is_tasked() { Err(Wait::Run) } else { Ok(()) }
}
