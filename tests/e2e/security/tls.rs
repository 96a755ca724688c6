//! TLS for the bus, and what a client does for a server that is not the right one.

use std::{
    fs,
    io::{Read, Write},
    net::{Ipv4Addr, TcpListener},
    os::unix::fs::PermissionsExt,
};

use rustix::process::Signal;

use super::*;
use crate::harness::{AGENT, Process};

const UP: &str = "up --dir server --source release --debounce 50ms";

/// Starts `up`, returns it with the URL that it prints, and has later commands use that URL.
fn up(fleet: &Fleet, flags: &str) -> (Process, String) {
    let mut server =
        fleet.spawn("up", fleet.command(NIXFLEET).args(format!("{UP} {flags}").split(' ')));
    let url = server.wait_for_line("bus: ");
    fleet.set_env("NIXFLEET_SERVER", &url);
    (server, url)
}

/// The agent of `a`, for the server in the environment.
fn start_agent(fleet: &mut Fleet, flags: &[&str]) {
    let mut command = fleet.command(AGENT);
    command.args(["--host", "a", "--identity", "keys/host-a", "--state-dir", "hosts/a/state"]);
    command.args(["--activator", "hosts/a/activator"]).args(flags);
    fleet.start_agent_as("a", &mut command);
}

fn released() -> Fleet {
    let fleet = Fleet::new(&["a"]);
    fleet.release("v1");
    fleet
}

/// Writes a CA, `ca.pem`, and a certificate for one name that it signs: `bus.pem` and `bus.key`.
fn make_certificate(fleet: &Fleet, name: &str) {
    let key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    let script = format!(
        "openssl req -x509 {key} -subj /CN=authority -keyout ca.key -out ca.pem
        openssl req -x509 {key} -subj /CN=bus -keyout bus.key -out bus.pem -CA ca.pem -CAkey ca.key \
            -addext subjectAltName={name} -addext basicConstraints=CA:FALSE"
    );
    fleet.shell(&script).ok();
}

#[test]
fn off_loopback_up_makes_an_authority_and_keeps_it() {
    let mut fleet = released();
    let (server, url) = up(&fleet, "--listen 0.0.0.0:0");
    assert!(url.starts_with("tls://"), "{url}");
    for key in ["ca.key", "server.key"] {
        let file = fs::metadata(fleet.path("server/tls").join(key)).unwrap();
        assert_eq!(file.permissions().mode() & 0o077, 0);
    }
    fs::copy(fleet.path("server/tls/ca.pem"), fleet.path("own-ca.pem")).unwrap();
    start_agent(&mut fleet, &["--ca", "own-ca.pem"]);
    fleet.line("rollout wait stable@v1 --ca own-ca.pem").ok();

    make_certificate(&fleet, "IP:127.0.0.1");
    fleet.line("status --ca ca.pem").exits(1).warns("no TLS connection");
    fleet.line("status").exits(1).warns("check `--ca`");
    let plain = url.replace("tls://", "nats://");
    fleet.line(&format!("status --server {plain}")).exits(1).warns("check `--ca`");
    fleet.line("status --ca trust.json").exits(1).warns("give a PEM file");

    server.stop(Signal::TERM).ok();
    let (server, _) = up(&fleet, "--listen 0.0.0.0:0");
    fleet.line("status --ca own-ca.pem").ok();
    server.stop(Signal::TERM).ok();
    fs::remove_file(fleet.path("server/tls/ca.key")).unwrap();
    fleet.line(&format!("{UP} --listen 0.0.0.0:0")).exits(1).warns("ca.key is missing");
}

#[test]
fn a_given_certificate_is_checked_against_the_machines_roots_and_by_name() {
    let fleet = released();
    make_certificate(&fleet, "DNS:localhost");
    let mismatched = format!("{UP} --listen 0 --tls-cert bus.pem --tls-key ca.key");
    fleet.line(&mismatched).exits(1).warns("private key does not match");

    let (_server, url) = up(&fleet, "--listen 0 --tls-cert bus.pem --tls-key bus.key");
    let by_name = format!("status --server {}", url.replace("127.0.0.1", "localhost"));
    fleet.line(&by_name).exits(1).warns("no TLS connection");
    fleet.set_env("SSL_CERT_FILE", fleet.path("ca.pem"));
    fleet.line(&by_name).ok();
    fleet.line("status").exits(1).warns(r#"it is issued for "localhost"; check `--ca`"#);
    // With --ca, the machine's roots do not count.
    fleet.shell("cp ca.pem roots.pem").ok();
    fleet.set_env("SSL_CERT_FILE", fleet.path("roots.pem"));
    make_certificate(&fleet, "DNS:localhost");
    fleet.line(&format!("{by_name} --ca ca.pem")).exits(1).warns("no TLS connection");
}

#[test]
fn plain_text_takes_a_flag_and_whoever_asks_for_tls_never_falls_back_to_it() {
    let mut fleet = released();
    let (server, url) = up(&fleet, "--listen 0.0.0.0:0 --plaintext");
    assert!(server.stderr().contains("is not encrypted"));
    fleet.line("status").ok();

    make_certificate(&fleet, "IP:127.0.0.1");
    fleet.line("status --ca ca.pem").exits(1).warns("no TLS connection");
    let secure = url.replace("nats://", "tls://");
    fleet.line(&format!("status --server {secure}")).exits(1).warns("no TLS connection");
    start_agent(&mut fleet, &["--ca", "ca.pem"]);
    fleet.wait_for_agent_to_say("a", "no TLS connection");
}

#[test]
fn an_agent_signs_no_challenge_but_the_one_that_nats_makes() {
    // Gives what an agent answers to a server that greets it with this nonce.
    let answer = |nonce: &str, complaint: Option<&str>| {
        let mut fleet = Fleet::new(&["a"]);
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        listener.set_nonblocking(true).unwrap();
        fleet.set_env("NIXFLEET_SERVER", format!("nats://{}", listener.local_addr().unwrap()));
        start_agent(&mut fleet, &[]);
        let (mut stream, _) = wait_for("the agent to dial", || listener.accept().ok());
        let info =
            serde_json::json!({ "version": "2.15.1", "auth_required": true, "nonce": nonce });
        write!(stream, "INFO {info}\r\n").unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        let mut answer = [0; 4096];
        let length = stream.read(&mut answer).unwrap();
        if let Some(complaint) = complaint {
            fleet.wait_for_agent_to_say("a", complaint);
        }
        String::from_utf8_lossy(&answer[..length]).into_owned()
    };
    assert!(answer("k3J-x_9aBcDeFgH", None).contains(r#""sig":""#));
    for nonce in ["SSHSIG\0\0\0\u{f}nixfleet-report", &"a".repeat(25)] {
        assert_eq!(answer(nonce, Some("so nothing was signed")), "");
    }
}
