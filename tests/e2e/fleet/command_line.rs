//! What holds for every command, with no fleet running.

use std::net::TcpListener;

use crate::harness::{AGENT, NIXFLEET, Sandbox};

#[test]
fn every_help_has_an_example_of_its_own_command() {
    let sandbox = Sandbox::new();
    let mut paths = vec![Vec::<String>::new()];
    let mut seen = Vec::new();
    while let Some(path) = paths.pop() {
        let help = sandbox.run(sandbox.command(NIXFLEET).args(&path).arg("--help")).ok().stdout;
        let line = format!("nixfleet {}", path.join(" "));
        let examples = help.split_once("\nExample").map_or("", |(_, rest)| rest);
        assert!(examples.contains(line.trim()), "`{line} --help` has no example:\n{help}");
        let is_bare = |entry: &str| entry.starts_with("  <") && entry.ends_with(">  ");
        assert!(!help.lines().any(is_bare), "`{line} --help` leaves an argument bare:\n{help}");
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        for entry in listed.take_while(|line| !line.is_empty()) {
            let name = entry[2..].split(' ').next().unwrap();
            if !["", "help"].contains(&name) {
                paths.push([&path[..], &[name.to_owned()]].concat());
            }
        }
        seen.push(line);
    }
    assert!(seen.contains(&"nixfleet rollout approve".to_owned()), "{seen:?}");
    sandbox.run(sandbox.command(AGENT).arg("--help")).ok().prints("Example");
}

#[test]
fn wrong_usage_exits_with_2_and_names_the_fix() {
    let sandbox = Sandbox::new();
    sandbox.key("me");
    for (line, says) in [
        ("stauts", "status"),
        ("status", "--identity"),
        ("status --identity keys/me --server ftp://", "nats://HOST:PORT"),
        ("why site/db", "not a valid host name"),
        ("rollout wait stable --timeout soon", "such as 500ms, 90s"),
        ("rollout rollback stable@", "not a valid ref"),
        ("rollout rollback ''", "not a valid channel name"),
        ("demo --hosts 0", "1..=99"),
    ] {
        assert_eq!(sandbox.shell(&format!("nixfleet {line}")).exits(2).warns(says).stdout, "");
    }
}

#[test]
fn a_flag_beats_the_environment_which_beats_the_config_file() {
    let sandbox = Sandbox::new();
    let config = "home/.config/nixfleet/config.toml";
    sandbox.write(config, "\u{feff}identity = 'from-file'\r\n");
    let status = |line: &str| sandbox.shell(line).exits(1);
    status("nixfleet status").warns("home/.config/nixfleet/from-file as your identity");
    status("NIXFLEET_IDENTITY= nixfleet status").warns("from-file");
    status("NIXFLEET_IDENTITY=from-env nixfleet status").warns("from-env");
    status("NIXFLEET_IDENTITY=from-env nixfleet --identity from-flag status").warns("from-flag");

    sandbox.write(config, "identity = '~/in-home'");
    status("nixfleet status").warns("home/in-home");
    sandbox.write(config, "\nsever = 'x'");
    status("nixfleet status").warns("config.toml").warns("line 2").warns("`server`");
    sandbox.write(config, b"identity = 'caf\xe9'");
    status("nixfleet status").warns("line 1 is not UTF-8; save the file as UTF-8");
    let from_windows = "\u{feff}identity = 'in-utf-16'\r\n".encode_utf16();
    sandbox.write(config, from_windows.flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    status("nixfleet status").warns("in-utf-16 as your identity");
    status("NIXFLEET_CONFIG=absent.toml nixfleet status").warns("absent.toml");
}

#[test]
fn an_empty_variable_counts_as_unset_and_no_help_shows_a_variables_value() {
    let sandbox = Sandbox::new();
    let doctor = sandbox.shell("NIXFLEET_NATS_SERVER= nixfleet doctor").exits(1);
    doctor.prints("for `up` and `demo`");
    let status = "NIXFLEET_CA= NIXFLEET_FLEET= nixfleet-agent status --state-dir home";
    sandbox.shell(status).exits(1).warns("no agent has run");

    for name in ["NIXFLEET_SERVER", "NIXFLEET_SOURCE"] {
        sandbox.set_env(name, "tls://me:hunter2@localhost");
    }
    let help = sandbox.shell("nixfleet-agent --help; nixfleet reconciler --help").ok();
    assert!(!help.prints("NIXFLEET_SOURCE").stdout.contains("hunter2"));
}

#[test]
fn a_first_command_in_an_empty_folder_names_the_step_that_is_missing() {
    let sandbox = Sandbox::new();
    for (line, says) in [
        ("nixfleet check", "make one with `nixfleet init`"),
        ("nixfleet verify out --trust trust.json", "make one with `nixfleet init`"),
        ("nixfleet check home", "it is a folder"),
        ("nixfleet demo --nats-server ./none", "error: cannot run ./none"),
        (": >empty; nixfleet status --identity empty", "the file is empty"),
        ("nixfleet init; nixfleet release --key nixfleet-keys/release.key --out out", "give --ref"),
    ] {
        sandbox.shell(line).exits(1).warns(says);
    }
    sandbox.shell("nixfleet plan --at 2027-01-09T14:00").ok().prints("2027-01-09T14:00:00Z");
}

#[test]
fn a_server_that_says_nothing_times_wait_out() {
    let sandbox = Sandbox::new();
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    sandbox.set_env("NIXFLEET_SERVER", format!("nats://{}", silent.local_addr().unwrap()));
    sandbox.set_env("NIXFLEET_IDENTITY", sandbox.key("me").path);
    let run = sandbox.nixfleet(&["rollout", "wait", "stable", "--timeout", "1s"]);
    run.exits(3).warns("stable has no result after 1s");
}
