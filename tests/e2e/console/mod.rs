//! The dashboard, the API, metrics and notifications.

mod access;
mod api;
mod browser;
mod dashboard;
mod metrics;
mod notifications;
mod runs;
mod web;

pub use self::web::Site;
use crate::harness::Fleet;

/// Signs `version`, and starts the server with HTTP and `flags`, and every agent.
#[track_caller]
fn start(fleet: &mut Fleet, version: &str, flags: &str) -> Site {
    fleet.release(version);
    let site = up(fleet, flags);
    for name in fleet.host_names() {
        fleet.start_agent(&name);
    }
    site
}

/// HTTP is served beside the bus, unless `flags` say where.
#[track_caller]
fn up(fleet: &mut Fleet, flags: &str) -> Site {
    let mut args: Vec<_> = flags.split_whitespace().chain(["--source", "release"]).collect();
    let url = fleet.url();
    let beside = format!("{}:0", url["nats://".len()..].split(':').next().unwrap());
    if !args.contains(&"--http") {
        args.extend(["--http", &beside]);
    }
    fleet.up_with(&args);
    Site::of(fleet.server.as_mut().unwrap())
}
