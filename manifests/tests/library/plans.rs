//! Probes, controls, windows, pins and the plan's hash.

use nixfleet_manifests::{Fleet, Format};
use nixfleet_proto::{
    Identity,
    probe::{Check, ProbeMode},
    time::after,
};

use crate::{assert_each_holds, fleet, leaf, now, parse, plan, signed, signed_as, warnings};

#[test]
fn a_hosts_probe_overrides_a_tags_which_overrides_the_fleets() {
    let rest = "
        [healthChecks]
        p = { kind = 'tcp', port = 1 }
        [tags.web.healthChecks]
        p = { kind = 'tcp', port = 2 }
        [hosts.own.healthChecks]
        p = { kind = 'tcp', port = 3 }
        [hosts.none.healthChecks]
        p = { mode = 'disabled' }";
    let release = signed(&fleet(&["plain", "tagged:web", "own:web", "none:web"], rest));
    let checks =
        |host| leaf(&release, host).probes.into_iter().map(|p| p.check).collect::<Vec<_>>();
    let tcp = |port| vec![Check::Tcp { host: "127.0.0.1".into(), port }];
    assert_eq!(["plain", "tagged", "own", "none"].map(checks), [tcp(1), tcp(2), tcp(3), vec![]]);
    for host in &release.release().channels["stable"].plan.hosts {
        assert_eq!(leaf(&release, host.name.as_str()).probes_hash, host.probes_hash);
    }
}

fn with_control(mode: &str, required: bool) -> String {
    let rest = format!(
        "compliance = {{ frameworks = ['base'], mode = '{mode}' }}
        [controls.c]
        type = 'both'
        frameworks = ['base']
        required = {required}
        fact = 'ssh.port'
        equals = 22
        probe = {{ kind = 'exec', command = ['check'] }}
        [hosts.flat.facts]
        'ssh.port' = 22.0
        [hosts.nested.facts]
        ssh.port = 22
        [hosts.wrong.facts]
        'ssh.port' = '22'"
    );
    fleet(&["flat", "nested", "silent", "wrong"], &rest)
}

#[test]
fn a_required_control_that_fails_or_lacks_its_fact_leaves_the_plan_without_a_seal() {
    let text = with_control("enforce", true);
    let found = plan(&text).violations.clone();
    let found: Vec<_> =
        found.iter().map(|v| format!("{} {} {}", v.blocking, v.host, v.detail)).collect();
    assert_each_holds(
        &found,
        &["true silent ssh.port is missing", r#"true wrong ssh.port is "22", not 22"#],
    );
    let (release, stable) = (signed(&text), "stable".parse().unwrap());
    assert!(release.seal(&stable).is_none());
    assert!(release.proof(&stable, &"flat".parse().unwrap()).is_none());
    assert_each_holds(&warnings(&text), &["channel `stable` will not roll out"]);
}

#[test]
fn a_control_that_is_not_enforced_only_reports() {
    for text in [with_control("permissive", true), with_control("enforce", false)] {
        assert_eq!(
            plan(&text).violations.iter().map(|v| v.blocking).collect::<Vec<_>>(),
            [false; 2]
        );
        let probe = &leaf(&signed(&text), "flat").probes[0];
        assert_eq!((&*probe.name, probe.mode), ("control:c", ProbeMode::Observe));
    }
    let disabled = with_control("disabled", true);
    assert!(plan(&disabled).violations.is_empty());
    assert!(leaf(&signed(&disabled), "flat").probes.is_empty());
}

#[test]
fn a_host_has_the_windows_of_its_channel_its_tags_and_itself() {
    let rest = "windows = [{ days = ['sat'], start = '22:00', end = '04:00', timezone = 'UTC' }]
        [tags.db]
        windows = [{ start = '12:00', end = '13:00', timezone = 'UTC' }]";
    let text = fleet(&["a", "b:db", "c"], rest);
    let plan = plan(&text);
    let lists = plan.hosts.iter().map(|h| plan.schedules[h.schedule.unwrap() as usize].0.len());
    assert_eq!((lists.collect::<Vec<_>>(), plan.schedules.len()), (vec![1, 2, 1], 2));
    assert_each_holds(&warnings(&text), &["hosts.b: the windows", "1d is shorter than the 6d 18h"]);
}

#[test]
fn a_freshness_window_must_cover_the_soaks_of_earlier_channels_too() {
    let rest = "[hosts.e]\nchannel = 'edge'
        [channels.edge]\nrolloutPolicy = 'main'\nfreshnessWindow = 1440
        [[channelEdges]]\nbefore = 'edge'\nafter = 'stable'
        [rolloutPolicies.main]\nwaves = [{ selector.all = true, soakMinutes = 780 }]";
    let expected = "channels.stable.freshnessWindow: 1d is shorter than the 1d 2h";
    assert_each_holds(&warnings(&fleet(&["a"], rest)), &[expected]);
}

#[test]
fn a_pin_on_a_host_beats_a_tags_which_beats_a_channels_until_it_expires() {
    let rest = "ref = 'release/1'
        pin = { commit = 'channel', expiresAt = 2027-01-04T12:00:30Z }
        [tags.t]
        pin = { commit = 'tag', expiresAt = 2027-01-04T12:00:20Z }
        [hosts.a.pin]
        commit = 'host'
        expiresAt = 2027-01-04T13:00:10+01:00";
    let text = fleet(&["a:t", "b:t", "c"], rest);
    let sources = |seconds: i64| {
        let text = text.replace("closureHash = 'v1'", "");
        let fleet = Fleet::parse(text.as_bytes(), Format::Toml, after(now(), seconds)).unwrap();
        fleet.unbuilt().iter().map(|u| u.from.as_ref().unwrap().to_string()).collect::<Vec<_>>()
    };
    assert_eq!(sources(9), ["host", "tag", "channel"]);
    assert_eq!(sources(10), ["tag", "tag", "channel"]);
    assert_eq!(sources(20), ["channel"; 3]);
    assert_eq!(sources(30), ["release/1"; 3]);
    assert_eq!(plan(&text).id.to_string(), "stable@release-1");
    assert_each_holds(&warnings(&text), &["a pin has no effect where the closure is given"]);
}

#[test]
fn the_plan_hash_changes_with_the_plan_and_with_nothing_else() {
    let base = fleet(&["a:x,y", "b"], "#channel\n[rolloutPolicies.main]\n#policy");
    let add = |toml: &str| format!("{base}\n{toml}");
    let budget =
        |selector| add(&format!("[[disruptionBudgets]]\nmaxInFlight = 1\nselector.{selector}"));
    let pubkey = format!("pubkey = '{}'", Identity::from_seed(&[1; 32]).public());
    let hash = plan(&base).hash;

    let later = signed_as(&base, "v2", after(now(), 3600));
    assert_eq!(later.release().channels["stable"].plan.hash, hash);
    for same in [
        base.replace("[hosts.'a']", &format!("[hosts.a]\n{pubkey}")),
        base.replace("1440", "2880"),
        add(&format!("[operators.o]\nroles = ['admin']\n{pubkey}")),
        budget("tags = ['elsewhere']"),
    ] {
        assert_eq!(plan(&same).hash, hash, "{same}");
    }
    assert_eq!(plan(&budget("tags = ['x', 'y']")), plan(&budget("tags = ['y', 'x']")));

    let window = "windows = [{ start = '01:00', end = '02:00', timezone = 'UTC' }]";
    let control = "[controls.c]\ntype = 'static'\nframeworks = ['f']\nfact = 'f'\nequals = 1";
    for other in [
        base.replacen("'v1'", "'v2'", 1),
        base.replace("#policy", "waves = [{ selector.hosts = ['b'] }]"),
        base.replace("#policy", "waves = [{ selector.all = true, approval = true }]"),
        base.replace("#policy", "confirmSeconds = 5"),
        base.replace("#channel", window),
        base.replace("#channel", "onDrift = 'correct'"),
        add(control).replace("#channel", "compliance.frameworks = ['f']"),
        add("[healthChecks.p]\nkind = 'tcp'\nport = 1"),
        add("[[edges]]\ngates = 'a'\ngated = 'b'"),
        budget("tags = ['x']"),
    ] {
        assert_ne!(plan(&other).hash, hash, "{other}");
    }
}

#[test]
fn toml_json_and_the_signed_snapshot_give_the_same_plan() {
    let text = with_control("permissive", true)
        .replace(
            "[rolloutPolicies.main]",
            "[rolloutPolicies.main]\nwaves = [{ selector.all = true, percent = 50 }]",
        )
        .replace("freshnessWindow", "reconcileIntervalMinutes = 5\nfreshnessWindow");
    let json = serde_json::to_string(&text.parse::<toml::Table>().unwrap()).unwrap();
    let snapshot = signed(&text).files().get("fleet.resolved.json").unwrap().to_vec();
    assert_eq!(plan(&json), plan(&text));
    assert_eq!(plan(str::from_utf8(&snapshot).unwrap()), plan(&text));
}

#[test]
fn a_store_path_reads_as_its_base_name() {
    let name = format!("{}-system", "a".repeat(32));
    let text = fleet(&["a"], "").replace("'v1'", &format!("'/nix/store/{name}'"));
    assert_eq!(plan(&text).hosts[0].closure.as_str(), name);
}

#[test]
fn a_fleet_that_is_yet_to_be_built_can_be_previewed_but_not_signed() {
    let text =
        with_control("enforce", true).replace("closureHash = 'v1'", "").replace("'22'", "22");
    let (fleet, stamp) =
        (parse(&text).unwrap(), nixfleet_manifests::Stamp::new("v".parse().unwrap(), now()));
    let preview = fleet.preview(&stamp).unwrap();
    let plan = &preview.channels["stable"].plan;
    assert_eq!((plan.hosts[0].closure.as_str(), plan.violations.len()), ("unbuilt", 0));
    let error = fleet.sign(&stamp, &crate::key(1)).unwrap_err().to_string();
    assert!(error.starts_with("there is no closure for flat, nested, silent, wrong;"), "{error}");
}
