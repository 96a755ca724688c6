//! Man pages and shell completions.

use std::fs;

use crate::harness::Sandbox;

#[test]
fn each_command_has_a_man_page_with_its_flags_and_examples() {
    let sandbox = Sandbox::new();
    sandbox.shell("nixfleet man-pages man/1 && nixfleet-agent man-pages man/1").ok();
    let page = |name| fs::read_to_string(sandbox.path(format!("man/1/{name}.1"))).unwrap();
    assert!(page("nixfleet-rollout-wait").contains(r"\-\-timeout"));
    assert!(page("nixfleet-up").contains(r"nixfleet up \-\-dir"));
    assert!(page("nixfleet-agent").contains(r"\-\-activator"));
    assert!(!sandbox.path("man/1/nixfleet-agent-job.1").exists());
    sandbox.shell("nixfleet man-pages man/1/nixfleet.1").exits(1).warns("cannot write man pages");
}

#[test]
fn bash_completes_commands_and_flags() {
    let sandbox = Sandbox::new();
    for (line, completed) in [
        ("nixfleet rollout appr", "approve"),
        ("nixfleet-agent --heartb", "--heartbeat"),
        ("nixfleet-agent status --js", "--json"),
    ] {
        let script = r#"source <($1 completions bash)
            COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
            "$(complete -p $1 | sed 's/.*-F \([^ ]*\).*/\1/')" $1 "${@: -1}" "${@: -2:1}"
            echo "${COMPREPLY[@]}""#;
        let mut bash = sandbox.command("bash");
        let run = sandbox.run(bash.args(["-c", script, "bash"]).args(line.split(' ')));
        assert_eq!(run.ok().stdout.trim(), completed);
    }
}
