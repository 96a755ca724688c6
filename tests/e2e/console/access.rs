//! Who gets an answer.

use std::net::TcpListener;

use base64::{Engine, engine::general_purpose::STANDARD};
use rustix::process::Signal;

use super::{Site, up};
use crate::harness::{Fleet, NIXFLEET, wait_for};

const GUARDED: [&str; 7] =
    ["/", "/ui/app.js", "/metrics", "/v1/status", "/v1/openapi.json", "/v1/rollouts/stable", "/x"];

fn admits(site: &Site, headers: &[(&str, &str)]) -> bool {
    let refused = |path: &str| [401, 403, 503].contains(&site.get_with(path, headers).status);
    assert!(!refused("/healthz") && !refused("/readyz"));
    let verdicts = GUARDED.map(refused);
    assert!(verdicts.iter().all(|verdict| *verdict == verdicts[0]), "{verdicts:?}");
    !verdicts[0]
}

#[test]
fn loopback_a_token_or_a_proxy_decides_who_may_look() {
    let mut fleet = Fleet::new(&["a"]);
    fleet.release("v1");
    let (named, forwarded) = (("Host", "fleet.example.com"), ("X-Forwarded-For", "192.0.2.1"));

    let site = up(&mut fleet, "");
    assert!(admits(&site, &[]) && !admits(&site, &[named]) && !admits(&site, &[forwarded]));
    let page = site.get("/");
    assert!(page.header("content-security-policy").unwrap().starts_with("default-src 'none'"));
    fleet.down(Signal::TERM).ok();

    let site = up(&mut fleet, "--http-behind-proxy");
    assert!(admits(&site, &[named, forwarded]));
    fleet.down(Signal::TERM).ok();

    fleet.write("token", "\u{feff}0123456789:abcdef\r\n");
    let site = up(&mut fleet, "--http-token-file token");
    let gives = |value: &str| admits(&site, &[named, ("Authorization", value)]);
    let basic = |login: &str| format!("Basic {}", STANDARD.encode(login));
    assert!(gives("Bearer 0123456789:abcdef") && gives(&basic("me:0123456789:abcdef")));
    for wrong in ["", "Bearer ", "Bearer 0123456789", &basic("0123456789:abcdef"), &basic(":")] {
        assert!(!gives(wrong), "{wrong}");
    }
    assert!(!admits(&site, &[]));
    fleet.write("token", "another long token");
    assert!(gives("Bearer another long token") && !gives("Bearer 0123456789:abcdef"));
    fleet.write("token", "");
    assert!(!gives("Bearer ") && !gives("Bearer another long token") && !admits(&site, &[]));
}

#[test]
fn flags_that_cannot_work_are_refused_and_no_secret_address_is_printed() {
    let fleet = Fleet::new(&["a"]);
    fleet.write("short", "swordfish");
    fleet.write("one/hook", "http://127.0.0.1:1/SECRET");
    fleet.write("two/hook", "http://127.0.0.1:1/SECRET2");
    for (flags, code, says) in [
        ("--http 0.0.0.0:0", 2, "give --http-token-file"),
        ("--http 0 --http-token-file short", 1, "fewer than 16"),
        ("--http 0 --http-token-file absent", 1, "absent"),
        ("--http-behind-proxy", 2, "--http <ADDR>"),
        ("--notify http://127.0.0.1:1/SECRET?a=b", 2, "FORM=URL"),
        ("--notify slack=ftp://127.0.0.1/SECRET", 2, "must start with"),
        ("--notify ntfy=127.0.0.1:1/SECRET", 2, "must start with"),
        ("--notify ntfy=absent", 1, "absent"),
        ("--notify json=one/hook --notify json=two/hook", 2, "different names"),
        ("--dashboard-url fleet", 2, "plain address"),
    ] {
        let run = fleet.shell(&format!("nixfleet up --dir server --listen 0 {flags}"));
        assert!(!run.exits(code).warns(says).stderr.contains("SECRET"), "{flags}");
    }
}

#[test]
fn a_reconciler_that_waits_for_its_bus_is_alive_and_not_ready() {
    let fleet = Fleet::new(&["a"]);
    // Use the fleet's own loopback address, on which no other test takes the port.
    let address = TcpListener::bind(&fleet.url()["nats://".len()..]).unwrap().local_addr().unwrap();
    let mut command = fleet.command(NIXFLEET);
    command.args(["reconciler", "--http", &address.to_string()]);
    let _reconciler = fleet.spawn("reconciler", &mut command);
    let site = Site { url: format!("http://{address}") };
    let alive = wait_for("HTTP", || site.try_send("GET", "/healthz", &[], "").ok());
    assert_eq!([alive.status, site.get("/readyz").status], [200, 503]);
    assert!(site.get("/v1/status").text().contains("is starting"));
}
