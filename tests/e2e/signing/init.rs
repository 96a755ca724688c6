//! `init`, and the workflows that it writes.

use serde_json::json;

use super::{
    flake::{commit, flake},
    read, snapshot,
};
use crate::harness::Sandbox;

#[test]
fn a_new_fleet_signs_and_verifies_and_git_ignores_its_keys() {
    let sandbox = Sandbox::new();
    let steps = "git init -q new; nixfleet init new; cd new
        nixfleet release --key nixfleet-keys/release.key --out ../out --ref first
        nixfleet verify ../out --trust trust.json; git add .";
    assert_eq!(sandbox.shell(steps).ok().stderr, "");
    let tracked = sandbox.shell("git -C new ls-files").ok().stdout;
    assert_eq!(
        tracked,
        ".github/workflows/nixfleet.yml\nfleet.schema.json\nfleet.toml\ntrust.json\n"
    );
    // OpenSSH refuses a key that others may read.
    let operator = sandbox.shell("ssh-keygen -y -f new/nixfleet-keys/operator.key").ok().stdout;
    assert_eq!(snapshot(&sandbox)["operators"]["admin"]["pubkey"], operator.trim());
    assert_eq!(snapshot(&sandbox)["waves"]["stable"][0]["minHealthy"], 1);
}

#[test]
fn init_overwrites_no_existing_file() {
    let sandbox = Sandbox::new();
    for name in ["fleet.toml", "trust.json", ".gitlab-ci.yml"] {
        sandbox.write(format!("old/{name}"), "mine");
    }
    sandbox.nixfleet(&["init", "old"]).ok().prints("kept").warns("include: nixfleet.gitlab-ci.yml");
    assert_eq!(
        sandbox.shell("cd old; cat fleet.toml trust.json .gitlab-ci.yml").stdout,
        "mine".repeat(3)
    );
    assert!(!sandbox.path("old/nixfleet-keys").exists());

    let sum = "nixfleet init new >&2; find new -type f | sort | xargs cksum";
    assert_eq!(sandbox.shell(sum).ok().stdout, sandbox.shell(sum).ok().stdout);
}

#[test]
fn gitea_gets_a_workflow_where_it_looks_and_those_that_it_hides_are_named() {
    let sandbox = Sandbox::new();
    sandbox.write("new/.github/workflows/tests.yml", "");
    sandbox.shell("git init -q new; git -C new remote add origin /srv/gitea/fleet.git").ok();
    let run = sandbox.nixfleet(&["init", "new"]).ok().prints(".gitea/workflows/nixfleet.yml");
    run.warns("skip the workflows in .github/workflows; move them to .gitea/workflows");
    assert_eq!(sandbox.nixfleet(&["init", "new"]).ok().stderr, "");
}

/// The shell of each `|` block in a workflow.
fn scripts(workflow: &str) -> Vec<String> {
    let depth = |line: &str| line.len() - line.trim_start().len();
    let blocks = workflow.split(" |\n").skip(1).map(|rest| {
        let lines = rest.lines().take_while(|line| depth(line) >= depth(rest));
        lines.map(|line| format!("{}\n", &line[depth(rest)..])).collect()
    });
    blocks.collect()
}

#[test]
fn in_a_flake_the_script_of_each_workflow_builds_pushes_and_signs() {
    let sandbox = flake();
    let workflows = [
        ("github", ".github/workflows/nixfleet.yml"),
        ("gitea", ".gitea/workflows/nixfleet.yml"),
        ("forgejo", ".forgejo/workflows/nixfleet.yml"),
        ("gitlab", ".gitlab-ci.yml"),
    ];
    let all = workflows.map(|(ci, path)| {
        sandbox.nixfleet(&["init", "work", "--ci", ci]).ok();
        scripts(&read(&sandbox, &format!("work/{path}")))
    });
    assert!(all.iter().all(|scripts| scripts.len() == 2 && *scripts == all[0]), "{all:#?}");
    let checked = sandbox.nixfleet(&["check", "work/fleet.toml", "--json"]).json();
    let waves = checked["waves"]["stable"].as_array().unwrap().iter().map(|wave| &wave["hosts"]);
    assert_eq!(json!(waves.collect::<Vec<_>>()), json!([["a"], ["b.example"]]));

    commit(&sandbox, "2");
    sandbox.shell("nix-store --generate-binary-cache-key test-1 cache.key cache.pub").ok();
    sandbox.set_env("NIXFLEET_RELEASE_KEY", read(&sandbox, "work/nixfleet-keys/release.key"));
    sandbox.set_env("NIX_CACHE_KEY", read(&sandbox, "cache.key"));
    sandbox.set_env("NIX_CACHE_URL", format!("file://{}", sandbox.path("cache").display()));
    let checkout =
        "git clone -q --depth 1 file://$PWD/origin.git ci; cd ci; git checkout -q --detach";
    sandbox.shell(&format!("{checkout}\n{}", all[0].concat())).ok();

    sandbox
        .shell("git clone -qb releases origin.git out; nixfleet verify out --trust ci/trust.json")
        .ok();
    let closure = snapshot(&sandbox)["hosts"]["a"]["closureHash"].as_str().unwrap().to_owned();
    assert!(read(&sandbox, &format!("cache/{closure:.32}.narinfo")).contains("Sig: test-1:"));
}
