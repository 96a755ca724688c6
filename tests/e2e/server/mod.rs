//! The bus, the reconciler and its release sources.

mod git_host;
mod log;
mod releases;
mod sources;
mod up;

use nixfleet_bus::{Login, control::ControlClient};
use nixfleet_proto::{
    FleetName, Identity,
    log::{Entry, Fact},
};

use crate::harness::{Fleet, block_on, wait_until};

/// The bus, as the reconciler's own key sees it.
async fn control(fleet: &Fleet) -> ControlClient {
    let key = std::fs::read_to_string(fleet.path("server/reconciler.key")).unwrap();
    let login =
        Login::new(&fleet.url(), FleetName::default(), Identity::from_openssh(&key).unwrap());
    ControlClient::connect(login.unwrap(), 1).await.unwrap()
}

fn entries(fleet: &Fleet) -> Vec<Entry> {
    block_on(async {
        let (mut log, mut entries) = (control(fleet).await.log(), Vec::new());
        loop {
            let more = log.read().await.unwrap();
            if more.is_empty() {
                return entries;
            }
            entries
                .extend(more.iter().map(|bytes| serde_json::from_slice::<Entry>(bytes).unwrap()));
        }
    })
}

fn count_facts(fleet: &Fleet, wanted: impl Fn(&Fact) -> bool) -> usize {
    entries(fleet).iter().flat_map(|entry| &entry.facts).filter(|fact| wanted(fact)).count()
}

#[track_caller]
fn wait_for_alert_saying(fleet: &Fleet, kind: &str, words: &str) {
    fleet.query_until(&["alerts"], |alerts| {
        let mut alerts = alerts.as_array().unwrap().iter();
        alerts.any(|alert| {
            alert["kind"] == kind && alert["message"].as_str().unwrap().contains(words)
        })
    });
}

#[track_caller]
fn wait_for_no_alerts(fleet: &Fleet) {
    fleet.query_until(&["alerts"], |alerts| alerts.as_array().unwrap().is_empty());
}

#[track_caller]
fn wait_for_log_line(fleet: &Fleet, words: &str) {
    let server = fleet.server.as_ref().unwrap();
    wait_until(&format!("the server to log {words:?}"), || server.stderr().contains(words));
}

/// Commits the folder `release` as the only commit of the branch `releases` in `origin.git`.
fn force_push(fleet: &Fleet, release: &str) {
    let script = format!(
        "git init -q --bare origin.git
        rm -rf work && cp -rL {release} work && cd work
        git init -q && git add -A && git commit -qm release
        git push -qf ../origin.git HEAD:refs/heads/releases"
    );
    fleet.shell(&script).ok();
}
