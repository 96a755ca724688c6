//! Runs and jobs, in the API and in the dashboard.

use super::{browser::Browser, start};
use crate::harness::{Fleet, NIXFLEET};

#[test]
fn the_page_follows_a_runs_output_and_shows_the_job_queue_in_its_order() {
    let mut fleet = Fleet::new(&["a", "b"]);
    let script = fleet.script(
        "act",
        r#"#!/bin/sh
        cd "$(dirname "$0")"
        seq 101 110
        until [ -e speak ]; do sleep 0.1; done
        echo '<xmp>later</xmp>'
        until [ -e "end-$1" ]; do sleep 0.1; done
        mkdir "won-$1" 2>/dev/null || { echo 'too late' >&2; exit 7; }"#,
    );
    fleet.configure(&format!(
        "actions.race = {{ command = [{script:?}, '{{n}}'], args.n = '[a-z]+', mutating = false }}"
    ));
    let browser = Browser::start(&fleet);
    let site = start(&mut fleet, "v1", "");
    fleet.wait("v1").ok();
    browser.open(&site, "runs");
    browser.sees("main", "No action has been run.");

    let line = "run race --target all --arg n=one --deadline 10m";
    let run = fleet.spawn("run", fleet.command(NIXFLEET).args(line.split(' ')));
    browser.sees("table.runs", "race n=one Running");
    browser.click("table.runs a");
    browser.counts(".tasks .move pre", 2);
    fleet.write("speak", "");
    browser.sees(".tasks .move pre", "110 <xmp>later</xmp>");
    assert!(!browser.texts(".tasks pre").iter().all(|lines| lines.contains("101")));
    browser.counts("xmp", 0);
    fleet.write("end-one", "");
    run.finish().exits(1);
    browser.sees(".tasks li:first-child", "Failed exit 7");
    browser.sees(".tasks li:last-child", "Succeeded exit 0");
    browser.click(".tasks li:first-child small a");
    browser.sees(".tasks.whole", "101 102");
    browser.sees(".tasks.whole", "too late");

    let runs = site.json("/v1/runs");
    let id = runs[0]["id"].as_str().unwrap();
    assert_eq!(runs, fleet.query(&["run", "list"]));
    assert_eq!(site.json(&format!("/v1/runs/{id}")), fleet.query(&["run", "show", id]));
    assert_eq!(site.get("/v1/runs/none/grid").status, 404);

    let submit = |name: &str, priority: &str| {
        let job = format!("race --target host:a --arg n={name} --priority {priority}");
        fleet.shell(&format!("nixfleet job submit {job}")).ok();
    };
    browser.open(&site, "runs");
    submit("first", "low");
    browser.sees(".queue", "n=first Running");
    submit("slow", "low");
    submit("quick", "urgent");
    browser.sees(".queue tr:nth-child(2)", "n=quick Queued urgent");
    browser.sees(".queue tr:nth-child(3)", "n=slow Queued low");
    fleet.write("end-first", "");
    browser.sees(".ended", "n=first Completed");
    browser.sees(".queue tr:nth-child(1)", "n=quick Running");
    browser.click(".queue tr:nth-child(1) a");
    browser.sees(".tasks", "attempt 1");
    assert_eq!(site.json("/v1/jobs").as_array().unwrap().len(), 3);
    browser.assert_no_errors();
}
