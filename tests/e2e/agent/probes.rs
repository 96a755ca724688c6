//! Real probes of each kind.

use std::{
    io::{BufRead, BufReader, Write},
    net::{Ipv4Addr, TcpListener},
    thread,
};

use nixfleet_proto::report::{Fault, Health, Report, Stage};
use rustix::process::Signal;

use super::rig::{ROLLBACK, Rig, assert_is};
use crate::harness::wait_until;

/// Answers `/NNN` with that status, a redirect to `/200`, and a body without end.
fn web_server() -> u16 {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            if let Some(status) = head.first().and_then(|line| line.get(5..8)) {
                let _ = write!(stream, "HTTP/1.1 {status} X\r\nLocation: /200\r\n\r\n");
                while stream.write_all(&[b'x'; 4096]).is_ok() {}
            }
        }
    });
    port
}

fn failure<'a>(report: &'a Report, name: &str) -> Option<&'a str> {
    let result = report.probes.iter().find(|probe| probe.name.as_str() == name).unwrap();
    result.failure.as_ref().map(|failure| failure.as_str())
}

#[test]
fn http_and_tcp_probes_of_every_scope_run_and_observed_ones_fail_nothing() {
    let (port, silent) = (web_server(), TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap());
    let silent = silent.local_addr().unwrap();
    // Bound and not listening, so that nothing else can take the port.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
    let closed_port = closed.local_addr().unwrap().port();
    let (http, slow) =
        (format!("kind = 'http', url = 'http://127.0.0.1:{port}"), "timeoutSeconds = 14");
    let mut rig = Rig::new(&[&format!(
        "hosts.a.tags = ['web']
        tags.web.healthChecks.teapot = {{ {http}/418', expectStatus = 418, {slow} }}
        hosts.a.healthChecks.open = {{ kind = 'tcp', host = '127.0.0.1', port = {port}, {slow} }}
        [healthChecks]
        front = {{ {http}/200', {slow} }}
        moved = {{ {http}/302', mode = 'observe', {slow} }}
        mute = {{ kind = 'http', url = 'http://{silent}/', timeoutSeconds = 1, mode = 'observe' }}
        closed = {{ kind = 'tcp', host = '127.0.0.1', port = {closed_port}, mode = 'observe' }}
        missing = {{ kind = 'exec', command = ['./no-such-program'], mode = 'observe' }}"
    )]);
    rig.fleet.set_env("http_proxy", format!("http://{silent}"));
    rig.start_agent();
    rig.converge("v1");
    let report = rig.report_when(|report| report.probes.len() == 8);
    assert_eq!(["front", "teapot", "open"].map(|name| failure(&report, name)), [None; 3]);
    assert_eq!(failure(&report, "moved"), Some("the status is 302, not 200"));
    assert_eq!(failure(&report, "mute"), Some("no answer within 1s"));
    assert!(failure(&report, "closed").unwrap().contains("refused"));
    assert!(failure(&report, "missing").unwrap().starts_with("cannot run no-such-program"));
    assert_eq!(report.health, Health::Passing);
}

#[test]
fn a_probe_that_blocks_or_prints_for_ever_fails_and_leaves_nothing_behind() {
    let mut rig = Rig::start(&[
        ROLLBACK,
        "[healthChecks]
        stuck = { kind = 'exec', command = ['sh', '-c', 'sleep 9001 & wait'], timeoutSeconds = 1 }",
    ]);
    assert_is!(rig.roll_out("v1"), Stage::Reverted(Some(Fault::Probe { .. })), "within 1s");
    wait_until("its children to end", || rig.processes("sleep 9001").is_empty());

    rig.fleet.configure("healthChecks.stuck = { command = ['yes'], timeoutSeconds = 14 }");
    assert_is!(rig.roll_out("v2"), Stage::Reverted(Some(Fault::Probe { .. })), "printed 16 MiB");
}

#[test]
fn probes_go_on_after_the_commit_and_change_only_the_health() {
    let mut rig = Rig::start(&[ROLLBACK]);
    rig.converge("v1");
    rig.host().set_sick(true);
    rig.report_when(|report| matches!(report.health, Health::Failed(_)));
    rig.host().set_sick(false);
    let report = rig.report_when(|report| report.health == Health::Passing);
    assert_eq!(report.work.unwrap().stage, Stage::Converged);
    assert_eq!(rig.host().activations(), ["v1"]);

    rig.host().set_current("by-hand");
    let report = rig.report_when(|report| report.running == "by-hand".parse().ok());
    assert_eq!((report.passed, report.health), (None, Health::Unknown));
}

#[test]
fn an_https_probe_trusts_only_the_hosts_certificates() {
    let mut rig = Rig::new(&[]);
    let certificate = "openssl req -x509 -newkey rsa:2048 -nodes -keyout tls.key -out tls.crt \
        -subj /CN=test -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    rig.fleet.shell(certificate).ok();
    let serve = "s_server -accept 127.0.0.1:0 -key tls.key -cert tls.crt -www".split(' ');
    let mut server = rig.fleet.spawn("https", rig.fleet.command("openssl").args(serve));
    let url = format!("https://{}/", server.wait_for_line("ACCEPT "));
    rig.fleet.configure(&format!("healthChecks.tls = {{ kind = 'http', url = '{url}' }}"));
    rig.start_agent();
    assert_is!(rig.roll_out("v1"), Stage::Failed(Fault::Probe { .. }), "certificate");

    rig.fleet.set_env("SSL_CERT_FILE", rig.fleet.path("tls.crt"));
    rig.restart_agent(Signal::TERM);
    rig.converge("v1");
}
