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
    sandbox.write(config, b"\xff\xfes\0");
    status("nixfleet status").warns("save it as UTF-8");
    status("NIXFLEET_CONFIG=absent.toml nixfleet status").warns("absent.toml");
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
