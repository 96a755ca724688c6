//! Tags, labels and groups, and what is refused up front.

use rustix::process::Signal;

use super::*;

const FILE: &str = "
hosts.a.tags = ['web', 'prod']
hosts.b.tags = ['web']
groups.web-tier = { target = 'tags=web,prod', pinned = ['lb'] }
actions.web-only = { command = ['true'], selector = { tags = ['web'] } }
actions.alone = { command = ['true'], fanOut = false }
";

#[test]
fn labels_choose_pools_but_never_tagged_groups_or_actions() {
    let mut fleet = fleet(&["a", "b", "c", "lb"]).with(FILE);
    fleet.add_operator("guest", "viewer");
    fleet.release("v1");
    fleet.up();
    let claims = ["tags=web", "tag=prod", "web=prod", "group=web-tier", "pool=build"];
    fleet.start_agent_with("c", &claims.map(|label| ["--label", label]).concat());
    fleet.start_agent_with("b", &["--label", "pool=test"]);
    ["a", "lb"].into_iter().for_each(|host| fleet.start_agent(host));
    fleet.wait("v1").ok();

    let preview = |action, target| {
        let listing = fleet.query(&["run", action, "--target", target, "--preview"]);
        let hosts = listing["hosts"].as_array().unwrap().iter();
        hosts.map(|host| host["name"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
    };
    for (target, hosts) in [
        ("group:web-tier", "a lb"),
        ("tags=web", "a b"),
        ("any-tag=prod,web no-tag=prod", "b"),
        ("pool:build", "c"),
        ("label=pool", "b c"),
        ("label=pool=test,other", "b"),
        ("action=web-only channel=stable os=linux", "a b"),
        ("arch=sparc", ""),
    ] {
        assert_eq!(preview("look", target), hosts, "{target}");
    }
    assert_eq!(preview("web-only", "all"), "a b");
    assert_eq!(fleet.query(&["run", "list"]), serde_json::json!([]));

    assert_eq!(statuses(&fleet.act(&["look", "--target", "group:web-tier"]).json()), "a:ok lb:ok");
    assert!(fleet.began("c").is_empty());
    let run = fleet.act(&["web-only", "--target", "all"]).json();
    assert_eq!(statuses(&run), "a:ok b:ok c:skipped lb:skipped");

    fleet.stop_agent("b", Signal::TERM).ok();
    for (args, words) in [
        (&["web-only", "--target", "pool:build"][..], "is not signed for c"),
        (&["alone", "--target", "tags=web"], "`fanOut = false`"),
        (&["look", "--target", "no-tag=prdo"], "did you mean `prod`?"),
        (&["look", "--target", "pool:none"], "no host matches"),
        (&["look"], "choose with --target"),
        (&["look", "--target", "all", "--identity", "keys/guest"], "role `operator`"),
    ] {
        fleet.act(args).exits(1).warns(words);
    }
    fleet.query_until(&["run", "look", "-t", "host:b", "--preview"], |it| {
        statuses(it) == "b:skipped"
    });
    fleet.act(&["look", "--target", "host:b"]).exits(1).warns("b: offline");
    fleet
        .act(&["look", "--target", "tags=web", "--require-min", "2"])
        .exits(1)
        .warns("--require-min is 2");
    assert_eq!(statuses(&fleet.act(&["look", "--target", "tags=web"]).json()), "a:ok b:skipped");
    assert_eq!(fleet.began("a").len(), 2);
}
