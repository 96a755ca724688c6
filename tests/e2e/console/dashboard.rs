//! The dashboard in a real browser.

use rustix::process::Signal;
use serde_json::json;

use super::{
    browser::{Browser, ENTER, RIGHT},
    start, up,
};
use crate::harness::Fleet;

/// If it became markup, there would be an element `xmp`.
const MARKUP: &str = "<xmp><img src=x onerror=document.title=1></xmp>";

#[test]
fn the_page_follows_a_rollout_and_a_restart_without_a_reload() {
    let mut fleet = Fleet::new(&["canary", "web-1"])
        .with_waves(&[&["canary"], &["web-1"]])
        .with("disruptionBudgets = [{ selector = { all = true }, maxInFlight = 1 }]");
    let browser = Browser::start(&fleet);
    fleet.host("canary").block("activate");
    let site = start(&mut fleet, "v1", "");
    browser.open(&site, "");
    browser.evaluate("window.sameLoad = true");
    browser.sees(".calm", "Nothing needs a person");
    browser.sees(".channels", "1 Activating");
    browser.sees(".budgets", "full · 1 of 1");
    browser.sees(".channels", "fresh for");

    browser.click(".channels h3 a");
    browser.sees(".tile", "canary Activating");
    browser.sees(".tile", "web-1 Pending");
    browser.sees(".command", "nixfleet rollout pause stable@v1");
    fleet.host("canary").unblock("activate");
    browser.sees(".heading", "stable@v1 Succeeded");
    browser.counts(".tile.good", 2);
    browser.counts(".timeline .point.good", 2);

    // A filter is in the address, so it can be shared.
    browser.click("select");
    browser.press(&format!("wave{ENTER}"));
    browser.counts(".events tbody tr", 2);
    assert_eq!(browser.evaluate("location.hash"), "#/rollouts/stable@v1?kind=wave");

    browser.open(&site, "");
    fleet.release("v2-bad");
    browser.sees("main .card:first-of-type .alerts", "the service is broken");
    assert!(browser.evaluate("document.title").as_str().unwrap().starts_with("(1) "));
    browser.click(".alerts .command button");
    browser.sees(".alerts .command button", "Copied");
    let copied = browser.evaluate("getSelection().toString()");
    assert_eq!(copied, fleet.wait_for_alert("halted")["command"]);

    fleet.down(Signal::KILL);
    browser.sees("[role=alert]", "Connection lost.");
    browser.sees("main.outdated", "the service is broken");
    up(&mut fleet, &format!("--http {}", site.address()));
    fleet.release("v3");
    browser.sees("main:not(.outdated) .channels", "stable@v3 Succeeded");
    browser.sees(".connection", "Live");
    assert_eq!(browser.evaluate("window.sameLoad"), true);
    browser.assert_no_errors();
}

#[test]
fn markup_stays_text_and_every_page_fits_a_phone_and_obeys_the_keyboard() {
    let long = "long".repeat(15);
    let mut fleet = Fleet::new(&["probed", "switched", &long]).with(&format!(
        "rolloutPolicies.main.healthGate.maxFailures = 2
        disruptionBudgets = [{{ selector = {{ tags = ['{MARKUP}'] }}, maxInFlight = 1 }}]
        hosts.probed.tags = ['{MARKUP}']
        hosts.probed.healthChecks.service.command = ['sh', '-c', 'echo \"$0\"; exit 1', 'probe {MARKUP}']"
    ));
    let activator = include_str!("../harness/activator.sh");
    let loud = activator.replace("cannot $1 $2", &format!("switch {MARKUP}"));
    fleet.script(fleet.host("switched").activator(), &loud);
    fleet.host("switched").fail("activate", "v1", 1);
    let browser = Browser::start(&fleet);
    let token = "a token of some length";
    fleet.write("token", token);
    let mut site = start(&mut fleet, "v1", "--http-token-file token");
    site.url = format!("http://me:{token}@{}", site.address());
    fleet.wait_for_why("probed", "failed");
    fleet.query_until(&["host", "show", "switched"], |host| host["output"].is_string());
    fleet.nixfleet(&["host", "hold", &long, "--reason", &format!("reason {MARKUP}")]).ok();

    let phone = json!({ "width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": false });
    browser.instruct("Emulation.setDeviceMetricsOverride", phone);
    for (page, selector, lead) in [
        ("", ".budgets", "tags="),
        ("hosts/probed", "a.chip", ""),
        ("hosts/probed", ".probes pre", "probe "),
        ("hosts/probed", ".why", "probe "),
        ("hosts/switched", "pre", "switch "),
        (&format!("hosts/{long}"), ".events", "reason "),
        ("rollouts/stable", ".tile", "probe "),
        ("alerts", ".alerts", "probe "),
        ("events", ".events", "reason "),
        (&format!("rollouts/{}", MARKUP.replace('/', "%2F")), ".empty", "\""),
    ] {
        browser.open(&site, page);
        browser.sees(selector, &format!("{lead}{MARKUP}"));
        browser.counts("xmp, main img", 0);
        let excess = "document.documentElement.scrollWidth - document.documentElement.clientWidth";
        assert_eq!(browser.evaluate(excess), 0, "{page} is wider than a phone");
    }

    browser.press("gr");
    browser.sees("main td", "stable@v1");
    browser.press("gh");
    browser.sees("main h1", "Hosts 3");
    browser.press(&format!("/onerror{ENTER}"));
    browser.sees("main h1", "probed");

    let background = || browser.evaluate("getComputedStyle(document.body).backgroundColor");
    let light = background();
    let dark = json!({ "features": [{ "name": "prefers-color-scheme", "value": "dark" }] });
    browser.instruct("Emulation.setEmulatedMedia", dark);
    assert_ne!(background(), light);
    browser.click("button.theme");
    assert_eq!(background(), light);
    browser.assert_no_errors();
}

#[test]
fn ten_thousand_hosts_make_small_pages_on_which_each_can_be_found() {
    let mut fleet = Fleet::new(&["canary"]).with_waves(&[&["canary"]]);
    let browser = Browser::start(&fleet);
    let mut file =
        fleet.file.to_string().replace("channel = ", "closureHash = 'v1-bad'\nchannel = ");
    for number in 1..10_000 {
        file += &format!("[hosts.web-{number:04}]\nchannel = 'stable'\nclosureHash = 'v1-bad'\n");
    }
    fleet.write("fleet.toml", file);
    fleet.shell("nixfleet release fleet.toml --out release --key keys/release --ref v1").ok();
    let site = up(&mut fleet, "");
    fleet.start_agent("canary");

    for (page, selector, text) in [
        ("", ".channels", "1 Failed 9,999 Pending"),
        ("hosts?from=9950", "tbody", "web-9999"),
        ("rollouts/stable?q=web-7777", ".tile", "web-7777"),
        ("rollouts/stable", ".folded", "All 9,999 are Pending"),
        ("rollouts/stable?cells=all", ".cells", ""),
    ] {
        browser.open(&site, page);
        browser.sees(selector, text);
        let elements = browser.evaluate("document.querySelectorAll('*').length");
        assert!(elements.as_u64().unwrap() < 1500, "{page} has {elements} elements");
    }
    browser.evaluate("document.querySelector('.cells > svg').focus()");
    browser.press(&format!("{RIGHT}{RIGHT}{ENTER}"));
    browser.sees("main h1", "web-0002");
    browser.assert_no_errors();

    let metrics = site.get("/metrics").text();
    assert!(metrics.lines().count() < 200 && !metrics.contains("web-"), "{metrics}");
    let packed = site.get_with("/v1/hosts", &[("Accept-Encoding", "br, gzip")]);
    fleet.write("hosts.gz", packed.body);
    assert_eq!(fleet.shell("gzip -dc hosts.gz").json().as_array().unwrap().len(), 10_000);
}
