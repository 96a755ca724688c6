//! The reconciler's decisions, each told as a story. Hours pass in them, on a clock of their own.

mod anomalies;
mod clock;
mod intake;
mod intents;
mod leadership;
mod logins;
mod loss;
mod presence;
mod releases;
mod story;

use nixfleet_proto::{
    Signed,
    command::Action,
    log::{Fact, Presence, Rejection},
    report::{Health, Report},
    time::after,
};
use nixfleet_reconciler_machine::{Failure, FailureKind, Input};

use self::story::{Story, identity, name};

const HOUR: i64 = 3600;

fn failure(kind: FailureKind) -> Failure {
    Failure { kind, cause: "the story says so".into() }
}
