//! `nixfleet mcp`, through the official Python client.

use serde_json::json;

use super::*;
use crate::harness::Sandbox;

fn converse(fleet: &Fleet, flags: &[&str], calls: Value) -> (Value, Vec<Value>) {
    let python = Sandbox::repository().join(".tools/mcp/bin/python");
    assert!(python.exists(), "the MCP client is missing; run `make mcp-client`");
    let mut client = fleet.command(python);
    client.args(["-c", include_str!("mcp_client.py"), &calls.to_string(), NIXFLEET, "mcp"]);
    let said = fleet.run(client.args(flags)).json();
    (said["tools"].clone(), said["results"].as_array().unwrap().clone())
}

#[test]
fn the_official_client_lists_and_calls_the_tools() {
    let fleet = fleet(&["a", "b"]).running();
    let invoke =
        json!(["fleet_invoke", { "action": "look", "target": "all", "deadlineSeconds": 600 }]);
    let calls = json!([
        ["fleet_status", {}],
        ["fleet_why", { "host": "a" }],
        ["fleet_list", { "target": "host:b" }],
        ["fleet_why", { "host": "nobody" }],
        ["fleet_list", { "targte": "host:b" }],
        invoke,
    ]);
    let (tools, results) = converse(&fleet, &[], calls);
    assert_eq!(tools, json!(["fleet_status", "fleet_why", "fleet_list"]));
    assert_eq!(results[0]["data"]["online"], 2);
    assert_eq!(results[1]["data"]["code"], "up-to-date");
    assert_eq!(results[2]["data"]["hosts"], json!([{ "name": "b", "labels": {} }]));
    assert_eq!(results[2]["data"]["actions"][0]["name"], "look");
    assert_eq!([3, 4].map(|index| &results[index]["isError"]), [true; 2]);
    assert!(results[5]["protocolError"].as_str().unwrap().contains("--allow-run"));
    assert!(fleet.began("a").is_empty());

    fleet.make("b", "slow");
    let calls = json!([
        ["fleet_invoke", { "action": "look", "target": "host:a", "deadlineSeconds": 600 }],
        ["fleet_invoke", { "action": "work", "target": "host:b", "deadlineSeconds": 600, "wait": false }],
        ["fleet_status", { "id": "$ID" }],
        ["fleet_cancel", { "id": "$ID" }],
        ["fleet_invoke", { "action": "rm", "target": "all" }],
    ]);
    let (tools, results) = converse(&fleet, &["--allow-run"], calls);
    assert_eq!(tools.as_array().unwrap()[3..], ["fleet_invoke", "fleet_cancel"]);
    assert_eq!(results[0]["data"]["hosts"][0]["stdout"], "hello from a\n");
    assert_eq!(
        (&results[2]["data"]["state"], &results[3]["data"]["done"]),
        (&json!("Running"), &json!(true))
    );
    fleet.wait_for_job(results[1]["data"]["id"].as_str().unwrap(), "Cancelled");
    assert!(results[4]["text"].as_str().unwrap().contains("has no action `rm`"));
}
