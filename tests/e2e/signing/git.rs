//! The ref, the head check and the release branch, against a real bare repository.

use super::{pin, read, release, small_fleet, verify};
use crate::harness::{Run, Sandbox};

/// `work` has pushed the fleet to `origin.git`, and `ci` is a shallow clone of that commit.
fn repository() -> Sandbox {
    let sandbox = small_fleet();
    let set_up = "git init -q --bare origin.git; git clone -q origin.git work
        mkdir work/infra; cp fleet.toml work/infra
        (cd work; git add .; git commit -qm first; git push -q origin main)
        git clone -q --depth 1 file://$PWD/origin.git ci";
    sandbox.shell(set_up).ok();
    sandbox
}

const PUSH_NEWER: &str =
    "git -C work commit -qm newer --allow-empty; git -C work push -q origin main";

#[track_caller]
fn job(sandbox: &Sandbox, flags: &[&str]) -> Run {
    let usual =
        ["release", "ci/infra/fleet.toml", "--require-head", "main", "--push-branch", "releases"];
    sandbox.nixfleet(&[&usual, flags].concat())
}

fn releases_pushed(sandbox: &Sandbox) -> usize {
    sandbox.shell("git -C origin.git rev-list --branches=release*").ok().stdout.lines().count()
}

#[test]
fn each_release_is_one_more_commit_on_its_own_branch_named_for_its_source() {
    let sandbox = repository();
    // A CI runner has no identity of its own.
    sandbox.write("home/.gitconfig", "[user]\nuseConfigOnly = true\n[core]\nautocrlf = true\n");
    job(&sandbox, &["--key", "keys/release"]).ok();
    sandbox.shell("rm -rf ci; git clone -q --depth 1 file://$PWD/origin.git ci").ok();
    job(&sandbox, &["--key", "keys/release"]).ok();
    assert_eq!(releases_pushed(&sandbox), 2);

    let commit = sandbox.shell("git clone -qb releases origin.git out; git -C ci rev-parse HEAD");
    let commit = commit.ok().stdout.trim().to_owned();
    verify(&sandbox).ok().prints(&format!("stable@{commit}"));
    assert_eq!(super::snapshot(&sandbox)["meta"]["ciCommit"], commit);
    assert_eq!(sandbox.shell("git -C ci status -s; git -C ci branch").ok().stdout, "* main\n");
}

#[test]
fn a_job_whose_commit_was_overtaken_during_its_build_signs_nothing() {
    let sandbox = repository();
    let late = job(&sandbox, &["--key", "keys/release", "--push-cmd", PUSH_NEWER, "--out", "out"]);
    late.exits(1).warns("a newer release is on its way").warns("the head of `main` is");
    assert_eq!((releases_pushed(&sandbox), sandbox.path("out").exists()), (0, false));
}

#[test]
fn a_job_that_is_slow_to_sign_does_not_bury_a_newer_release() {
    let sandbox = repository();
    let make = "openssl genpkey -algorithm ed25519 -out key
        openssl pkey -in key -pubout -outform DER | tail -c 32 | base64";
    pin(&sandbox, "ed25519", &sandbox.shell(make).ok().stdout);
    let slow = format!(
        r#"if mkdir once 2>/dev/null; then {PUSH_NEWER}
            nixfleet release work/infra/fleet.toml --key key --push-branch releases --out out
        fi
        openssl pkeyutl -sign -rawin -inkey key -in "$NIXFLEET_INPUT" -out "$NIXFLEET_OUTPUT""#
    );
    job(&sandbox, &["--sign-cmd", &slow]).exits(1).warns("branch `releases` already has one");
    assert_eq!(releases_pushed(&sandbox), 1);

    sandbox.shell("rmdir once").ok();
    release(&sandbox, &["--sign-cmd", &slow]).exits(1).warns("out already has one");
    assert!(!read(&sandbox, "out/fleet.resolved.json").contains(r#""stable":"v1""#));
}

#[test]
fn a_branch_that_holds_anything_else_is_never_pushed_to() {
    let sandbox = repository();
    let onto_main =
        ["release", "ci/infra/fleet.toml", "--key", "keys/release", "--push-branch", "main"];
    sandbox.nixfleet(&onto_main).exits(1).warns("branch `main` holds infra");
    assert_eq!(sandbox.shell("git -C origin.git rev-list --count main").ok().stdout, "1\n");
}

#[test]
fn a_remote_that_is_gone_or_refuses_fails_the_job_with_its_words() {
    let sandbox = repository();
    sandbox.script("origin.git/hooks/pre-receive", "#!/bin/sh\necho protected >&2; exit 1\n");
    job(&sandbox, &["--key", "keys/release"]).exits(1).warns("protected");
    sandbox.shell("mv origin.git gone.git").ok();
    job(&sandbox, &["--key", "keys/release"]).exits(1).warns("`git ls-remote` failed");
}

#[test]
fn outside_git_a_ref_must_be_given() {
    let sandbox = small_fleet();
    sandbox.set_env("GIT_CEILING_DIRECTORIES", sandbox.path("").parent().unwrap());
    let unnamed = sandbox.nixfleet(&["release", "--key", "keys/release", "--out", "out"]);
    unnamed.exits(1).warns("without --ref needs a git commit");
}
