//! The bus runs out of open files or cannot write, says so, and heals by itself.

use std::fs;

use nixfleet_bus::{Login, OperatorClient};
use nixfleet_proto::view::{AlertView, Query};
use rustix::process::{Pid, Resource, Rlimit, prlimit};

use super::{activations, roll_out, wait_for_log_line};
use crate::harness::{Fleet, NIXFLEET, block_on};

#[test]
fn while_the_bus_is_out_of_files_no_host_is_switched_and_no_release_is_blamed() {
    let mut fleet = Fleet::new(&["a", "b"]).with_waves(&[&["a"], &["b"]]).with_rollback();
    fleet.server_program =
        fleet.script("limited", &format!("#!/bin/sh\nulimit -n 80\nexec {NIXFLEET} \"$@\""));
    fleet.start("v1");
    fleet.wait("v1").ok();
    fleet.nixfleet(&["doctor"]).ok().prints("the bus may open 80 files");
    let login = Login::new(&fleet.url(), Default::default(), fleet.key("ops").identity).unwrap();
    fleet.host("a").block("activate");
    fleet.release("v2");
    fleet.host("a").wait_for_call("activate", "v2");

    block_on(async {
        let mut clients = Vec::new();
        while let Ok(client) = OperatorClient::connect(login.clone()).await {
            clients.push(client);
        }
        fleet.host("a").unblock("activate");
        loop {
            let alerts: Vec<AlertView> = clients[0].query(&Query::Alerts).await.unwrap().unwrap();
            if alerts.iter().any(|it| it.message.as_str().contains("limit of 80 open files")) {
                break;
            }
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
    });
    crate::harness::wait_until("the bus to have room", || fleet.nixfleet(&["status"]).code == 0);
    fleet.wait("v2").ok();
    assert_eq!(activations(&fleet), "a: v1 v2, b: v1 v2");
    fleet.query_until(&["alerts"], |alerts| alerts.as_array().unwrap().is_empty());
}

#[test]
fn after_a_write_error_the_bus_is_restarted_and_rollouts_go_on() {
    let fleet = Fleet::new(&["a"]).running();
    let pid = fs::read_to_string(fleet.path("server/bus/server.lock")).unwrap();
    let no_growth = Rlimit { current: Some(1), maximum: Some(1) };
    prlimit(Pid::from_raw(pid.trim().parse().unwrap()), Resource::Fsize, no_growth).unwrap();
    roll_out(&fleet, "v2");
    wait_for_log_line(fleet.server.as_ref().unwrap(), "nats-server is restarted");
}
