//! The API, beside the commands that print the same.

use std::fs;

use serde_json::Value;

use super::{start, up};
use crate::harness::Fleet;

#[test]
fn the_api_answers_as_the_commands_do_and_as_its_document_says() {
    let mut fleet = Fleet::new(&["web.1", "web.2"]).with_waves(&[&["web.1"], &["web.2"]]);
    let site = start(&mut fleet, "v1", "");
    fleet.wait("v1").ok();
    fleet.release("v2-bad");
    fleet.wait_for_alert("halted");

    for (path, command) in [
        ("status", "status"),
        ("alerts", "alerts"),
        ("hosts", "host list"),
        ("hosts/web.2", "host show web.2"),
        ("hosts/web.2/why", "why web.2"),
        ("rollouts", "rollout list"),
        ("rollouts/stable@v1/state", "rollout show stable@v1"),
        ("rollouts/stable/state", "rollout show stable@v2-bad"),
    ] {
        fleet.query_until(&command.split(' ').collect::<Vec<_>>(), |printed| {
            let mut served = site.json(&format!("/v1/{path}"));
            if let Some(now) = served.get_mut("now") {
                *now = printed["now"].clone();
            }
            served == *printed
        });
    }

    let signed = |name| fs::read(fleet.path("release/rollouts").join(name)).unwrap();
    assert_eq!(site.get("/v1/rollouts/stable@v2-bad").body, signed("stable@v2-bad.json"));
    assert_eq!(site.get("/v1/rollouts/stable%40v2-bad/sig").body, signed("stable@v2-bad.json.sig"));
    assert_eq!(site.json("/v1/rollouts/stable@v1")["channelRef"], "v1");

    let printed = fleet.nixfleet(&["rollout", "events", "stable@v1", "--json"]).json_lines();
    let pages = |query: &str| {
        let (mut events, mut next) = (Vec::new(), Some(query.to_owned()));
        while let Some(query) = next {
            let page = site.get(&format!("/v1/rollouts/stable@v1/events{query}"));
            assert!(page.json().as_array().unwrap().len() <= 3);
            events.extend(page.json().as_array().unwrap().clone());
            assert!(events.len() <= printed.len(), "the pages never end");
            next = page.header("link").map(|link| link[1..link.find('>').unwrap()].to_owned());
        }
        events
    };
    assert!(printed.len() > 9);
    assert_eq!(pages("?limit=3"), printed);
    assert!(pages("?order=newest&limit=3").iter().eq(printed.iter().rev()));
    let found = pages("?limit=3&host=web.2&kind=host&q=DISPATCHED");
    assert!(found.len() == 1 && found[0]["transition"] == "Pending -> Activating", "{found:?}");
    let second = site.get("/v1/hosts?q=WEB&offset=1&limit=1");
    assert_eq!(second.header("x-total-count"), Some("2"));
    assert_eq!(second.json()[0]["name"], "web.2");
    assert_eq!(
        site.json("/v1/hosts?state=Failed"),
        Value::from([site.json("/v1/hosts")[0].clone()])
    );

    let document = site.json("/v1/openapi.json");
    for reference in document.to_string().split("\"$ref\":\"#").skip(1) {
        let pointer = reference.split('"').next().unwrap();
        assert!(document.pointer(pointer).is_some(), "{pointer}");
    }
    let paths = document["paths"].as_object().unwrap();
    assert!(paths.len() >= 20);
    for (path, item) in
        paths.iter().filter(|(path, _)| *path != "/v1/changes" && !path.contains("{run}"))
    {
        let answer = site.get(&path.replace("{name}", "web.1").replace("{id}", "stable"));
        let media_type = answer.header("content-type").unwrap().split(';').next().unwrap();
        let described = item["get"]["responses"]["200"]["content"].get(media_type);
        assert!(answer.status == 200 && described.is_some(), "{path}: {}", answer.text());
    }

    let mut changes = site.events("/v1/changes");
    let first = changes.next().unwrap();
    assert_eq!([&first["ready"], &first["leads"]], [true, true]);
    fleet.nixfleet(&["host", "hold", "web.2"]).ok();
    assert!(changes.any(|pulse| pulse["sequence"].as_u64() > first["sequence"].as_u64()));
}

#[test]
fn a_bad_request_is_refused_with_its_cause_and_nothing_can_be_changed() {
    let mut fleet = Fleet::new(&["web-1"]);
    fleet.release("v1");
    let site = up(&mut fleet, "");
    fleet.release("v2");
    fleet.query_until(&["status"], |status| status.to_string().contains("stable@v2"));
    for (path, status, says) in [
        ("hosts/web-2", 404, "did you mean web-1?"),
        ("hosts/a%2Fb/why", 400, "host name"),
        ("hosts/%FF", 400, "UTF-8"),
        ("hosts?state=Lost", 400, "`Converged`"),
        ("hosts?chanel=stable", 400, "`channel`"),
        ("hosts?limit=-1", 400, "limit"),
        ("rollouts/stable@v", 409, "matches 2 rollouts"),
        ("rollouts/..%2Ffleet.resolved/sig", 404, "no rollout matches"),
        ("rollouts/stable/events?limit=10001", 400, "from 1 to 10000"),
        ("rollouts/stable/events?kind=hots", 400, "`host`"),
        ("events?q=a", 400, "give a host"),
        ("nothing", 404, "openapi.json"),
    ] {
        let answer = site.get(&format!("/v1/{path}"));
        assert_eq!(answer.status, status, "{path}: {}", answer.text());
        assert!(answer.json()["error"].as_str().unwrap().contains(says), "{}", answer.text());
    }
    for query in ["q=';DROP%20TABLE%20events;--", "q=%25", "after=18446744073709551615"] {
        assert_eq!(site.get(&format!("/v1/rollouts/stable@v1/events?{query}")).text(), "[]");
    }
    assert_ne!(site.get("/v1/rollouts/stable@v1/events").text(), "[]");
    assert_eq!(site.get_with("/v1/status", &[("X-Long", &"x".repeat(66_000))]).status, 431);
    for method in ["POST", "PUT", "DELETE"] {
        let answer = site.try_send(method, "/v1/rollouts/stable", &[], "").unwrap();
        assert!(answer.status == 405 && answer.text().contains("signed commands"));
    }
}
