//! What is refused, and how it is said.

use nixfleet_manifests::{Fleet, Format, MAX_HOSTS};
use nixfleet_proto::Identity;

use crate::{assert_each_holds, fleet, now, parse};

fn errors(text: &str) -> Vec<String> {
    parse(text).unwrap_err().list.iter().map(|error| error.in_file("f")).collect()
}

#[test]
fn every_error_comes_at_once_with_its_line_key_and_fix() {
    let text = r#"[hosts.a]
chanel = "stable"
[hosts.b]
channel = "stabel"
tags = "web"
[hosts."site/db"]
channel = "stable"
[channels.stable]
rolloutPolicy = "main"
freshnessWindow = 60
[rolloutPolicies.main]
onHealthFailure = "rollback"
waves = [
  { selector = { all = true }, soakMinutes = "5" },
  7,
  { selector = { all = true }, percent = 101 },
]
[[edges]]
gates = "a"
gated = "b"
"#;
    assert_each_holds(
        &errors(text),
        &[
            "f:2:1: hosts.a.chanel: unknown key; did you mean `channel`?",
            "f:4:1: hosts.b.channel: there is no `stabel` in `channels`; did you mean `stable`?",
            "f:5:1: hosts.b.tags: expected a list in [brackets], but found the text `web`",
            r#"f:6:8: hosts."site/db": "site/db" is not a valid host name"#,
            "f:10:1: channels.stable.freshnessWindow: one late CI run",
            "f:12:1: rolloutPolicies.main.onHealthFailure: `rollback` is not one of halt, \
             rollback-and-halt; did you mean `rollback-and-halt`?",
            "f:14:32: rolloutPolicies.main.waves[0].soakMinutes: expected a number without quotes",
            "f:15:3: rolloutPolicies.main.waves[1]: expected a table, but found 7",
            "f:16:32: rolloutPolicies.main.waves[2].percent: this must be 1 to 100",
        ],
    );
}

#[test]
fn errors_in_json_have_their_lines_too() {
    let text = "{\"hosts\": {\n\"a\": {\"channel\": \"x\",\n\"tags\": [\"é\", 1]}}}";
    assert_each_holds(&errors(text), &["f:2:18: hosts.a.channel", "f:3:15: hosts.a.tags[1]"]);
    assert_each_holds(&errors("{\"a\": 1,\n\"a\": {\n}}"), &["f:2:3: duplicate key `a`"]);
    assert_each_holds(&errors("{\n// why\n}"), &["JSON has no comments"]);
}

#[test]
fn each_line_with_bad_syntax_is_named_once() {
    assert_each_holds(&errors("name = web\nx = 1\nx = 2\n"), &["f:1:8: ", "f:3:1: duplicate key"]);
}

#[test]
fn one_mistake_gives_one_error() {
    let sound = fleet(&["a", "b"], "[[edges]]\ngates = 'a'\ngated = 'b'");
    let cases = [
        ("[channels.", "[chanels.", "did you mean `channels`?"),
        ("freshnessWindow = 1440", "freshness_window = 1440", "did you mean `freshnessWindow`?"),
        ("freshnessWindow = 1440", "freshnessWindow = -1", "a whole number, 0 or more"),
        ("freshnessWindow = 1440", "", "channels.stable: `freshnessWindow` is missing"),
        ("channel = 'stable'", "channel = 'nope'", "there is no `nope` in `channels`"),
        ("rolloutPolicy = 'main'", "rolloutPolicy = 'mian'", "did you mean `main`?"),
        ("gated = 'b'", "gated = 'ghost'", "there is no `ghost` in `hosts`"),
        ("[hosts.'b']", "[hosts.b]\nchannel = 'stable'\n[hosts.b.example]", "name in quotes"),
    ];
    for (good, bad, error) in cases {
        assert_each_holds(&errors(&sound.replace(good, bad)), &[error]);
    }
}

#[test]
fn what_could_never_roll_out_or_is_ambiguous_is_refused() {
    let edge = |a, b| format!("[[edges]]\ngates = '{a}'\ngated = '{b}'\n");
    let budget = |keys| format!("[[disruptionBudgets]]\n{keys}");
    let host = |name, keys: &str| format!("[hosts.{name}]\nchannel = 'stable'\n{keys}\n");
    let key = format!("pubkey = '{}'", Identity::from_seed(&[1; 32]).public());
    let other = "[channels.edge]\nrolloutPolicy = 'main'\nfreshnessWindow = 120\n";
    let tcp = |tag, port| format!("[tags.{tag}.healthChecks.p]\nkind = 'tcp'\nport = {port}\n");
    let cases = [
        (edge("a", "b") + &edge("b", "c") + &edge("c", "b"), "a cycle: b -> c -> b"),
        (edge("a", "a"), "a cycle: a -> a"),
        ("[[channelEdges]]\nbefore = 'stable'\nafter = 'stable'".into(), "stable -> stable"),
        (format!("{other}[hosts.e]\nchannel = 'edge'\n") + &edge("e", "a"), "use `channelEdges`"),
        (
            edge("b", "a") + "[rolloutPolicies.main]\nwaves = [{ selector.hosts = ['a'] }]",
            "`a` (wave 0) would wait for ever for `b`",
        ),
        (budget("selector.all = true\nmaxInFlight = 0"), "a budget of 0"),
        (budget("selector.all = true\nmaxInFlightPct = 0"), "must be 1 to 100"),
        (budget("selector.all = true"), "needs `maxInFlight`"),
        (budget("selector = { all = true, tags = ['x'] }\nmaxInFlight = 1"), "`and = ["),
        (budget("selector.not.hosts = ['ghost']\nmaxInFlight = 1"), "selector.not.hosts[0]"),
        (host("d", &key) + &host("e", &key), "`d` in `hosts` has the same key"),
        (host("d", &key) + &format!("[operators.o]\nroles = []\n{key}"), "`o` in `operators`"),
        (host("A", ""), "differ only in case"),
        (host("d", "closureHash = '--help'"), "not a valid closure"),
        (host("d", "closureHash = '/etc/passwd'"), "not a valid store path"),
        (host("d", "pin = { commit = 'c', expiresAt = 2027-01-01 }"), "and an offset"),
        (tcp("x", 1) + &tcp("y", 2), "define the probe `p` differently"),
        ("[tags.x]\npin.commit = 'c'\n[tags.y]\npin.commit = 'd'".into(), "pin different commits"),
        (tcp("x", 70000), "expected at most 65535"),
        ("[healthChecks.p]\nurl = 'http://h/'".into(), "`kind` is missing"),
        ("[healthChecks.p]\nkind = 'http'\nurl = 'h/x'".into(), "must be a URL"),
        ("[healthChecks.p]\nkind = 'exec'\ncommand = []".into(), "must be a program"),
        (tcp("x", 1) + "url = 'http://h/'", "only a probe of kind `http` has this"),
        ("[controls.c]\ntype = 'runtime'\nframeworks = []".into(), "needs `probe`"),
        ("windows = [{ start = '9', end = '10:00', timezone = 'UTC' }]".into(), "HH:MM"),
    ];
    for (rest, error) in cases {
        assert_each_holds(&errors(&fleet(&["a:x,y", "b", "c"], &rest)), &[error]);
    }
}

#[test]
fn input_past_a_limit_is_refused_with_the_limit() {
    let deep = |open: &str, count| open.repeat(count);
    for text in [
        deep("{\"a\":", 100_000),
        format!("a = {}", deep("[", 100_000)),
        format!("a = {}1{}", deep("{ a = ", 70), deep("}", 70)),
        format!("{}a = 1", deep("a.", 100_000)),
    ] {
        assert!(errors(&text)[0].contains("more than 64 deep"), "{:?}", errors(&text));
    }
    let hosts: Vec<_> = (0..=MAX_HOSTS).map(|n| format!("\"{n}\":0")).collect();
    let crowded = format!("{{\"hosts\":{{{}}}}}", hosts.join(","));
    assert_each_holds(&errors(&crowded), &["over the limit of 250000"]);
    let broken = parse(&format!("{{\"hosts\":{{{}}}}}", hosts[..500].join(","))).unwrap_err();
    assert_eq!((broken.list.len(), broken.truncated), (100, true));
}

#[test]
fn an_error_never_shows_a_private_key_or_steers_a_terminal() {
    let key = Identity::from_seed(&[1; 32]).to_openssh();
    assert_each_holds(&errors(&key), &["f: this is a key file"]);
    let hostile = "{\"\\u001b[2J\\n\": 1, \"hosts\": \"\u{9b}2J\u{202e}\"}";
    let shown = parse(hostile).unwrap_err().in_file("f");
    assert_eq!(shown.lines().count(), 5, "{shown}");
    assert!(shown.chars().all(|c| c == '\n' || (c.is_ascii() && !c.is_control())), "{shown}");
}

#[test]
fn an_empty_fleet_file_is_refused() {
    for text in ["", "\u{feff}\n", "# soon\n", "{}", "[]"] {
        assert!(Fleet::parse(text.as_bytes(), Format::Detect, now()).is_err(), "{text:?}");
    }
}

#[test]
fn a_large_file_is_read_whole_wherever_its_sample_ends() {
    let long_list =
        format!("[hosts.b]\nchannel = 'stable'\ntags = [\n{}]", "'é',\n".repeat(50_000));
    let long_text = format!("description = \'\'\'\n{}\'\'\'", "[[ ? é\n".repeat(40_000));
    for rest in [long_list, long_text] {
        assert!(parse(&fleet(&["a"], &rest)).is_ok());
    }
    assert!(parse(&"? ?\n".repeat(70_000)).unwrap_err().truncated);
}
