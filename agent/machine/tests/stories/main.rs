//! The machine on a fake host, with real signatures. Time jumps to the next deadline.

mod crashes;
mod host;
mod host_reboot;
mod identity;
mod live_kernels;
mod orders;
mod reboots;
mod recovery;
mod release;
mod reverts;
mod soak;
mod tasks;

use nixfleet_proto::report::{Decline, Fault, Health, Stage};

use crate::{host::Host, release::*};

const ROLLBACK: &str = "onHealthFailure = 'rollback-and-halt'";
const AUTO: &str = "reboot = 'auto'";

#[track_caller]
fn assert_refused(stage: Stage, words: &str) {
    assert!(matches!(&stage, Stage::Refused(why) if why.as_str().contains(words)), "{stage:?}");
}
