//! What goes into an action, and what comes out of it.

use super::*;

const ACTIONS: &str = r#"
[actions.echo]
command = ["printf", '[%s]\n', "{word}", "--word={word}"]
args = { word = "(?s).*" }
[actions.count]
command = ["seq", "{to}"]
args = { to = "[0-9]+" }
[actions.complain]
command = ["sh", "-c", 'printf "\033[2Jno\377" >&2; kill -9 $$']
[actions.missing]
command = ["/no/such/program"]
"#;

#[test]
fn an_argument_is_one_plain_word_and_output_is_bounded_and_harmless() {
    let fleet = fleet(&["a"]).with(ACTIONS).running();
    // With no target, the only online host is chosen.
    for word in ["$(id); x", "", "a\n'b' \"c\" {word} *"] {
        let run = fleet.act(&["echo", "--arg", &format!("word={word}")]).json();
        assert_eq!(run["hosts"][0]["stdout"], format!("[{word}]\n[--word={word}]\n"));
    }
    fleet.act(&["count", "--arg", "to=1; id"]).exits(1).warns("must match `[0-9]+`");
    fleet.act(&["count"]).exits(1).warns("add --arg to=VALUE");
    fleet.act(&["count", "--arg", "to=1", "--arg", "too=2"]).exits(1).warns("it takes `to`");
    fleet.act(&["count", "--arg", "to=1", "--arg", "to=2"]).exits(2);
    fleet.act(&["cuont"]).exits(1).warns("did you mean `count`?");

    let run = fleet.act(&["count", "--arg", "to=500000"]);
    assert!(run.stderr.contains("a | 1\na | 2\n") && run.stderr.contains("bytes are left out"));
    let task = &run.json()["hosts"][0];
    let (kept, omitted) =
        (task["stdout"].as_str().unwrap(), task["stdoutOmitted"].as_u64().unwrap());
    assert!(kept.len() <= 16 << 10 && kept.ends_with("\n499999\n500000\n"));
    let whole: usize = (1..=500_000).map(|number: u32| number.to_string().len() + 1).sum();
    assert_eq!(omitted as usize + kept.len(), whole);

    let run = fleet.nixfleet(&["run", "complain", "--deadline", "1h"]).exits(1);
    run.warns("a | \\u{1b}[2Jno\u{fffd}\n").prints("a: failed (killed by signal 9)");
    let run = json(&fleet.act(&["missing"]).exits(1));
    assert!(run["hosts"][0]["reason"].as_str().unwrap().starts_with("cannot run program"));
}

#[test]
fn check_refuses_an_action_or_a_group_that_cannot_work() {
    let fleet = Fleet::new(&["a"]);
    let check = |toml: &str| {
        fleet.write("fleet.toml", format!("{}\n{toml}", fleet.file));
        fleet.nixfleet(&["check", "fleet.toml"])
    };
    for (toml, words) in [
        ("[actions.x]\ncommand = []", "a program, then its arguments"),
        ("[actions.x]\ncommand = ['{p}']\nargs = { p = '.*' }", "cannot choose the program"),
        ("[actions.x]\ncommand = ['e', '{nmae}']\nargs = { name = '.*' }", "has no `{name}`"),
        ("[actions.x]\ncommand = ['e', '{n}']\nargs = { n = 'a)|(b' }", "no regular expression"),
        ("[actions.x]\ncommand = ['e']\nselector = { hosts = ['b'] }", "there is no `b`"),
        ("[actions.x]\ncommand = ['e']\nfanout = false", "did you mean `fanOut`"),
        ("[actions.list]\ncommand = ['e']", "is a command"),
        ("[groups.g]\ntarget = 'group:g'", "cannot name a group"),
        ("[groups.g]\ntarget = 'web'", "is not a valid target"),
        ("[groups.g]\npinned = ['b']", "there is no `b`"),
    ] {
        check(toml).exits(1).warns(words);
    }
    let script = "[actions.x]\ncommand = ['sh', '-c', 'echo {n}']\nargs = { n = '.*' }";
    check(script).ok().warns("the shell reads `{n}` as code");
}
