//! `reboot` and `whenRebootNeeded`, in a policy, on a tag and on a host.

use nixfleet_proto::plan::{Reboot, WhenRebootNeeded};

use crate::*;

const SETTINGS: &str = "
[rolloutPolicies.main]
reboot = 'auto'
whenRebootNeeded = 'switch'
[tags.db]
reboot = 'manual'
whenRebootNeeded = 'stage'
[tags.eager]
reboot = 'auto'";

#[test]
fn the_narrowest_reboot_setting_wins_and_only_a_manual_host_under_auto_needs_a_new_agent() {
    let text = fleet(&["a", "b:db", "c:db,eager"], SETTINGS)
        .replace("[hosts.'c']", "[hosts.'c']\nreboot = 'auto'");
    let hosts = plan(&text).hosts.clone();
    let found: Vec<_> =
        hosts.iter().map(|it| (it.reboot, it.when_reboot_needed, it.requires.len())).collect();
    let (switch, stage) = (WhenRebootNeeded::Switch, WhenRebootNeeded::Stage);
    assert_eq!(found, [(None, switch, 0), (Some(Reboot::Manual), stage, 1), (None, stage, 0)]);
}

#[test]
fn two_tags_that_disagree_about_reboots_are_refused() {
    let error = parse(&fleet(&["a:db,eager"], SETTINGS)).unwrap_err().to_string();
    assert!(error.contains("the tags `db` and `eager` set `reboot` differently"), "{error}");
}

#[test]
fn reboot_settings_that_repeat_the_defaults_leave_the_plan_as_it_was() {
    let plain = plan(&fleet(&["a:db"], "")).hash;
    let defaults =
        "[rolloutPolicies.main]\nwhenRebootNeeded = 'stage'\n[tags.db]\nreboot = 'manual'";
    assert_eq!(plan(&fleet(&["a:db"], defaults)).hash, plain);
    assert_ne!(plan(&fleet(&["a:db"], &defaults.replace("'stage'", "'switch'"))).hash, plain);
}
