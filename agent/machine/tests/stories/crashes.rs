//! A crash or a power cut at every step.

use nixfleet_proto::intent::Order;

use crate::{host::Mishap, *};

pub const CRASHES: [Mishap; 3] =
    [Mishap::CrashBeforeSave, Mishap::CrashBeforeEffects, Mishap::CrashAfterEffects];

/// Plays `story` on a host that runs `v1`, once for each step at which the mishap can strike.
pub fn at_every_step(mishap: Mishap, story: impl Fn(&mut Host), check: impl Fn(&Host)) {
    for step in 0.. {
        let mut host = Host::after(&["v1"], ROLLBACK);
        host.mishap = Some((step, mishap));
        story(&mut host);
        if host.mishap.is_some() {
            return assert!(step > 5);
        }
        println!("{mishap:?} at step {step}");
        host.wait(1000);
        assert_eq!(host.report().running, host.world.running);
        check(&host);
    }
}

#[test]
fn a_crash_changes_no_result_and_repeats_no_switch() {
    for crash in CRASHES {
        for (closure, end) in [("v2", "v2"), ("bad", "v1"), ("broken", "v1"), ("firewall", "v1")] {
            at_every_step(
                crash,
                |host| _ = host.activate(closure, ROLLBACK).wait(300),
                |host| {
                    assert_eq!(host.closures(), [end, end]);
                    assert_eq!(host.count(&format!("Switch {closure}")), 1);
                    assert_eq!(host.count("Switch v1"), usize::from(end == "v1"));
                    assert_eq!(host.stage() == Stage::Converged, end == "v2");
                    assert_eq!(matches!(host.stage(), Stage::Reverted(Some(_))), end == "v1");
                },
            );
        }
    }
}

#[test]
fn after_a_power_cut_the_host_runs_its_boot_default_and_reports_the_outcome() {
    for closure in ["v2", "bad", "broken", "kernel", "kernel-firewall"] {
        let story = |host: &mut Host| {
            host.activate(closure, AUTO).wait(20);
            for _ in 0..2 {
                host.wait(400).boot().wait(0);
            }
        };
        at_every_step(Mishap::PowerCut, story, |host| match host.stage() {
            Stage::Converged => assert!(host.closures() == [closure; 2] && closure != "bad"),
            Stage::Reverted(Some(_)) | Stage::Declined(_) | Stage::Failed(Fault::Probe { .. }) => {
                assert_eq!(host.closures(), ["v1", "v1"]);
            }
            other => panic!("{closure} ended in {other:?}"),
        });
    }
}

#[test]
fn an_ordered_revert_completes_despite_a_crash_or_power_cut_at_any_step() {
    for mishap in CRASHES.into_iter().chain([Mishap::PowerCut]) {
        let story = |host: &mut Host| {
            let revert = host.revert("v0");
            host.order(Order::Revert(revert)).wait(10);
        };
        at_every_step(mishap, story, |host| {
            assert_eq!((host.stage(), host.closures()), (Stage::Reverted(None), ["v0", "v0"]));
        });
    }
}

#[test]
fn a_power_cut_in_the_soak_is_an_interruption() {
    let mut host = Host::new();
    let stage = host.activate("v1", "").wait(100).boot().wait(0).stage();
    assert!(matches!(stage, Stage::Reverted(Some(Fault::Interrupted(_)))));
    assert_eq!(host.closures(), ["v0", "v0"]);
}

/// An upgrade of the agent happens in mid-switch, so each version reads the state of the last.
#[test]
fn a_state_that_version_1_saved_in_mid_switch_is_taken_up() {
    let mut host = Host::after(&["v1"], ROLLBACK);
    host.disk = include_str!("mid-switch-v1.json").to_owned();
    host.restart();
    assert_eq!(host.wait(300).done, ["Switch v2", "Commit v2"]);
    assert_eq!(host.stage(), Stage::Converged);
}
