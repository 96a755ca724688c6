//! Operators' keys with a passphrase, and in a real ssh-agent.

use std::{fs, io::Write, process::Stdio};

use super::*;

/// The operator `alice` has the key `alice`, whose passphrase is `open sesame`.
fn fleet() -> Fleet {
    let mut fleet = Fleet::new(&["a"]);
    fleet.shell("ssh-keygen -q -t ed25519 -a 1 -N 'open sesame' -f alice").ok();
    let key = fs::read_to_string(fleet.path("alice.pub")).unwrap();
    let key = key.trim();
    fleet.configure(&format!("operators.alice = {{ pubkey = '{key}', roles = ['operator'] }}"));
    fleet.release("v1");
    fleet.up();
    fleet.set_env("NIXFLEET_IDENTITY", "");
    fleet
}

#[test]
fn a_passphrase_comes_from_a_file_or_from_the_terminal() {
    let fleet = fleet();
    fleet.shell("sed -i 's/$/ \\r/' alice").ok();
    let hold = "host hold a --identity alice";
    fleet.line(hold).exits(1).warns("there is no terminal to ask at");
    fleet.set_env("NIXFLEET_PASSPHRASE_FILE", fleet.write("passphrase", "open barley\n"));
    fleet.line(hold).exits(1).warns("the passphrase is wrong");
    fleet.write("passphrase", "open sesame\r\n");
    fleet.line(hold).ok();
    fleet.line("why a --identity alice").ok().prints("alice");

    fleet.set_env("NIXFLEET_PASSPHRASE_FILE", "");
    let (input, mut keyboard) = std::io::pipe().unwrap();
    let mut terminal = fleet.command("script");
    terminal.args(["-qec", "nixfleet host unhold a --identity alice", "/dev/null"]);
    let mut terminal = fleet.spawn("terminal", terminal.stdin(Stdio::from(input)));
    // What is typed before the echo is off is thrown away.
    wait_until("the prompt", || terminal.stdout().contains("Passphrase for alice: "));
    wait_until("the passphrase to be taken", || {
        writeln!(keyboard, "open sesame").unwrap();
        !terminal.is_running()
    });
    terminal.finish().ok().prints("a takes part in rollouts again");
}

#[test]
fn a_key_in_ssh_agent_logs_in_and_signs_commands() {
    let fleet = fleet();
    let socket = fleet.path("agent.sock");
    fleet.set_env("SSH_AUTH_SOCK", &socket);
    fleet.line("status").exits(1).warns("cannot reach the ssh-agent");
    let _agent =
        fleet.spawn("ssh-agent", fleet.command("ssh-agent").args(["-D", "-a"]).arg(socket));
    wait_until("ssh-agent to listen", || fleet.shell("ssh-add -l").code == 1);
    fleet.line("status").exits(2).warns("--identity");
    fleet.line("status --identity alice.pub").exits(1).warns("add that with `ssh-add`");

    let add = "cp alice open && ssh-keygen -q -p -P 'open sesame' -N '' -f open && ssh-add open
        ssh-keygen -q -t ecdsa -N '' -f ecdsa && ssh-add ecdsa && rm open";
    fleet.shell(add).ok();
    fleet.line("host hold a").ok();

    fleet.shell("ssh-add keys/ops").ok();
    fleet.line("status").exits(2).warns("holds 2 ed25519 keys");
    fleet.line("host unhold a --identity alice.pub").ok();
    // The encrypted file names the key, and ssh-agent signs with no passphrase.
    fleet.line("nudge --identity alice").ok();

    let audit =
        "nixfleet audit export --identity alice | nixfleet audit verify - --commands --json";
    let findings = fleet.shell(audit).json();
    let signers: Vec<_> =
        findings["commands"].as_array().unwrap().iter().map(|it| &it["by"]).collect();
    assert_eq!(signers, ["alice"; 3]);
}
