//! Selectors and waves.

use std::collections::BTreeSet;

use nixfleet_proto::{Selector, fleet::SelectorTable};
use proptest::{prelude::*, test_runner::RngSeed};
use serde_json::json;

use crate::{assert_each_holds, fleet, parse, plan, warnings};

fn with_waves(hosts: &[&str], waves: &str) -> String {
    fleet(hosts, &format!("[rolloutPolicies.main]\nwaves = [{waves}]"))
}

fn waves(text: &str) -> Vec<String> {
    let fleet = parse(text).unwrap();
    let names = |hosts: &[_]| hosts.iter().map(ToString::to_string).collect::<Vec<_>>().join(" ");
    fleet.waves(&"stable".parse().unwrap()).iter().map(|wave| names(&wave.hosts)).collect()
}

#[test]
fn each_selector_matches_what_it_says() {
    let cases = [
        ("tags = ['web', 'eu']", "a"),
        ("tagsAny = ['db', 'eu']", "a c"),
        ("hosts = ['d', 'b']", "b d"),
        ("channel = 'stable'", "a b c d"),
        ("not = { tags = ['web'] }", "c d"),
        ("and = [{ tags = ['web'] }, { not = { hosts = ['a'] } }]", "b"),
        ("or = [{ tags = ['db'] }, { hosts = ['d'] }]", "c d"),
        ("tags = []", ""),
        ("all = false", ""),
        ("", ""),
    ];
    for (selector, hosts) in cases {
        let wave = format!("{{ selector = {{ {selector} }} }}");
        let text = with_waves(&["a:web,eu", "b:web", "c:db", "d"], &wave);
        assert_eq!(waves(&text)[0], hosts, "{selector}");
    }
}

#[test]
fn a_host_joins_its_first_wave_and_the_rest_form_a_last_one() {
    let rules = "{ selector = { tags = ['canary'] } }, { selector = { tags = ['web'] } }";
    let text = with_waves(&["a:web", "b:web,canary", "c"], rules);
    assert_eq!(waves(&text), ["b", "a", "c"]);
    assert_each_holds(&warnings(&text), &["no wave takes c of channel `stable`"]);
}

#[test]
fn no_waves_mean_one_wave() {
    assert_eq!(waves(&fleet(&["a", "b"], "")), ["a b"]);
    assert_each_holds(&warnings(&fleet(&["a", "b"], "")), &[]);
}

#[test]
fn percentages_round_up_and_place_each_host_once() {
    let rules = [1, 15, 33, 50, 100].map(|p| format!("{{ selector.all = true, percent = {p} }}"));
    let sizes =
        [(1, [1, 0, 0, 0, 0]), (3, [1, 1, 1, 0, 0]), (4, [1, 1, 1, 1, 0]), (10, [1, 2, 3, 2, 2])];
    for (count, sizes) in sizes {
        let names: Vec<_> = (0..count).map(|n| format!("h{n}")).collect();
        let text = with_waves(&names.iter().map(|n| &**n).collect::<Vec<_>>(), &rules.join(","));
        let waves = waves(&text);
        assert_eq!(waves.iter().map(|w| w.split_whitespace().count()).collect::<Vec<_>>(), sizes);
        let placed: BTreeSet<_> = waves.iter().flat_map(|wave| wave.split_whitespace()).collect();
        assert_eq!(placed.len(), count);
    }
}

#[test]
fn a_percentage_takes_hosts_in_the_order_of_the_sha256_of_their_names() {
    // 18ac… (d), 2e7d… (c), 3e23… (b), ca97… (a)
    let text = with_waves(&["a", "b", "c", "d"], "{ selector.all = true, percent = 50 }");
    assert_eq!(waves(&text), ["c d", "a b"]);
}

#[test]
fn min_healthy_is_cut_to_the_size_of_its_wave() {
    let rules = "{ selector.tags = ['canry'], minHealthy = 1 }, \
                 { selector.all = true, minHealthy = 3, soakMinutes = 1, soakSeconds = 30 }";
    let text = with_waves(&["a:canary", "b"], rules);
    let waves = &plan(&text).waves;
    assert_eq!((waves[0].min_healthy, waves[1].min_healthy, waves[1].soak_seconds), (0, 2, 90));
    assert_each_holds(&warnings(&text), &["empty; did you mean `canary`?", "so 2 is used"]);
}

#[test]
fn the_output_of_mk_fleet_is_read_by_its_own_rules_and_keeps_its_keys() {
    let host = |channel, tag| json!({ "channel": channel, "tags": [tag], "closureHash": "v1", "pubkey": "" });
    let channel = json!({ "rolloutPolicy": "p", "freshnessWindow": 180, "owner": "ops" });
    let selector = json!({ "all": false, "channel": null, "hosts": ["a"], "tags": ["db"] });
    let text = json!({
        "schemaVersion": 1,
        "meta": { "signedAt": null },
        "hosts": { "a": host("stable", "web"), "b": host("stable", "db"), "c": host("edge", "x") },
        "channels": { "stable": channel, "edge": channel },
        "rolloutPolicies": { "p": { "strategy": "canary" } },
        "channelEdges": [{ "gates": "edge", "gated": "stable", "reason": "" }],
        "disruptionBudgets": [{ "selector": selector, "maxInFlight": 1, "maxInFlightPct": null }],
        "waves": { "stable": [{ "hosts": ["c", "b"], "soakMinutes": 5 }, { "hosts": ["a", "b"] }] },
    })
    .to_string();
    assert_eq!(waves(&text), ["b", "a"]);
    assert_eq!(plan(&text).budgets[0].hosts.len(), 2);
    assert_each_holds(&warnings(&text), &["channels.edge.owner: unknown key; it is kept"]);
    let release = crate::signed(&text);
    let snapshot = release.files().get("fleet.resolved.json").unwrap();
    let snapshot: serde_json::Value = serde_json::from_slice(snapshot).unwrap();
    assert_eq!(snapshot["channels"]["stable"]["owner"], "ops");
}

const HOSTS: [&str; 6] = ["a:x,y", "b:y,y", "c:z", "d", "e:x,y,z", "f:x"];

fn any_selector() -> impl Strategy<Value = Selector> {
    let some = |pattern| prop::collection::btree_set(pattern, 1..3);
    let leaf = prop_oneof![
        Just(Selector::All),
        some("[w-z]").prop_map(Selector::Tags),
        some("[w-z]").prop_map(Selector::TagsAny),
        some("[a-f]").prop_map(|n| Selector::Hosts(n.iter().map(|n| n.parse().unwrap()).collect())),
    ];
    leaf.prop_recursive(3, 12, 3, |inner| {
        let parts = prop::collection::btree_set(inner.clone(), 1..3);
        prop_oneof![
            inner.prop_map(|inner| Selector::Not(inner.into())),
            parts.clone().prop_map(Selector::And),
            parts.prop_map(Selector::Or),
        ]
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]
    #[test]
    fn a_budget_holds_exactly_the_hosts_that_its_selector_matches(selector in any_selector()) {
        let table = toml::Value::try_from(SelectorTable::from(&selector)).unwrap();
        let budget = format!("[[disruptionBudgets]]\nmaxInFlight = 1\nselector = {table}");
        let fleet = parse(&fleet(&HOSTS, &budget)).unwrap();
        let hosts = fleet.file().hosts.iter();
        let matching = hosts.filter(|(name, host)| selector.matches(name, &host.channel, &host.tags));
        let matching: Vec<_> = matching.map(|(name, _)| name.clone()).collect();
        prop_assert_eq!(&fleet.budgets()[0].hosts, &matching);
        prop_assert_eq!(&fleet.budgets()[0].selector, &selector);
    }
}

#[test]
fn a_host_is_optional_by_its_tag_unless_it_says_otherwise_and_its_leaf_then_requires_that() {
    let text = fleet(
        &["a:laptop", "b:laptop", "c", "d"],
        "[rolloutPolicies.main]\n[tags.laptop]\noptional = true",
    );
    let text = text
        .replace("[hosts.'b']", "[hosts.'b']\noptional = false")
        .replace("[hosts.'c']", "[hosts.'c']\noptional = true");
    let hosts = plan(&text).hosts.clone();
    let found: Vec<_> = hosts.iter().map(|host| (host.optional, host.requires.len())).collect();
    assert_eq!(found, [(true, 1), (false, 0), (true, 1), (false, 0)]);
}

#[test]
fn nothing_may_wait_for_an_optional_host() {
    let laptops = "\n[tags.laptop]\noptional = true\n";
    let text =
        with_waves(&["a:laptop", "b"], "{ selector = { all = true }, minHealthy = 2 }") + laptops;
    assert_each_holds(&warnings(&text), &["without its optional hosts, so 1 is used"]);
    let error = parse(&(text + "[[edges]]\ngates = 'a'\ngated = 'b'")).unwrap_err();
    assert!(error.to_string().contains("`a` is optional, so nothing may wait for it"), "{error}");
}
