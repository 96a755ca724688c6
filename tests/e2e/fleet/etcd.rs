//! A real etcd cluster of three keeps its quorum through a rollout, a failure and its rollback.

use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
    sync::atomic::{AtomicBool, AtomicUsize, Ordering},
    thread,
    time::{Duration, Instant},
};

use crate::harness::{Fleet, TIMEOUT, wait_until};

const MEMBERS: [&str; 3] = ["a", "b", "c"];

/// Sends a request to a member's HTTP gateway, and gives the answer if it is a success.
fn post(member: SocketAddr, path: &str, body: &str) -> Option<String> {
    let mut stream = TcpStream::connect(member).ok()?;
    stream.set_read_timeout(Some(Duration::from_secs(2))).ok()?;
    let length = body.len();
    write!(stream, "POST {path} HTTP/1.0\r\nContent-Length: {length}\r\n\r\n{body}").ok()?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer).ok()?;
    answer.starts_with("HTTP/1.0 200").then_some(answer)
}

fn put(members: &[SocketAddr]) -> bool {
    members
        .iter()
        .any(|member| post(*member, "/v3/kv/put", r#"{"key":"aw==","value":"dg=="}"#).is_some())
}

/// Starts the three members on `v0`, and gives their addresses for clients.
fn start_cluster(fleet: &mut Fleet) -> Vec<SocketAddr> {
    let net = format!("127.{}.{}", fastrand::u8(1..), fastrand::u8(..));
    let url = |index: usize, port: u16| format!("http://{net}.{}:{port}", index + 1);
    let peers: Vec<_> = (0..3).map(|it| format!("{}={}", MEMBERS[it], url(it, 23800))).collect();
    for (index, name) in MEMBERS.iter().enumerate() {
        let (client, peer, peers) = (url(index, 23790), url(index, 23800), peers.join(","));
        let settings = format!(
            "ETCD_NAME={name} ETCD_DATA_DIR=data ETCD_INITIAL_CLUSTER={peers} ETCD_PRE_VOTE=true
            ETCD_LISTEN_CLIENT_URLS={client} ETCD_ADVERTISE_CLIENT_URLS={client}
            ETCD_LISTEN_PEER_URLS={peer} ETCD_INITIAL_ADVERTISE_PEER_URLS={peer}"
        );
        fleet.write(format!("hosts/{name}/member"), settings);
        let activator = fleet.script(fleet.host(name).activator(), include_str!("etcd.sh"));
        fleet.run(fleet.command(activator).args(["activate", "v0"])).ok();
        let probe = format!("kind = 'http'\nurl = '{client}/health'\nintervalSeconds = 1");
        fleet.file["hosts"][name]["healthChecks"]["service"] =
            toml::Value::Table(probe.parse().unwrap());
    }
    (0..3).map(|index| url(index, 23790)["http://".len()..].parse().unwrap()).collect()
}

#[test]
fn etcd_keeps_its_quorum_through_a_rollout_a_failure_and_its_rollback() {
    let mut fleet = Fleet::new(&MEMBERS).with_rollback().with(
        "disruptionBudgets = [{ selector = { all = true }, maxInFlight = 1 }]
        rolloutPolicies.main.healthGate.failAfterSeconds = 20",
    );
    let members = start_cluster(&mut fleet);
    let listening = || members.iter().filter(|member| TcpStream::connect(member).is_ok()).count();
    wait_until("the cluster to form", || listening() == 3 && put(&members));

    let (is_over, writes, fewest) =
        (AtomicBool::new(false), AtomicUsize::new(0), AtomicUsize::new(3));
    let deadline = Instant::now() + 3 * TIMEOUT;
    let repeat = |work: &dyn Fn()| {
        while !is_over.load(Ordering::Relaxed) && Instant::now() < deadline {
            work();
            thread::sleep(Duration::from_millis(20));
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| repeat(&|| _ = writes.fetch_add(put(&members).into(), Ordering::Relaxed)));
        scope.spawn(|| repeat(&|| _ = fewest.fetch_min(listening(), Ordering::Relaxed)));
        let _stop = SetOnDrop(&is_over);

        fleet.start("v1");
        fleet.wait("v1").ok();
        // The last member fails, so the two before it are sent back in turn.
        fleet.configure("hosts.c.closureHash = 'v2-bad'");
        fleet.release("v2");
        fleet.wait_for_state("v2", "Reverted");
        // An operator goes on to the closure from before nixfleet, which has no probes.
        fleet.nixfleet(&["rollout", "rollback", "stable@v1"]).ok();
        fleet.wait_for_state("v1", "Reverted");
    });

    assert_eq!(fleet.host("a").activations(), ["v0", "v1", "v2", "v1", "v0"]);
    assert_eq!(fleet.host("c").activations(), ["v0", "v1", "v2-bad", "v1", "v0"]);
    assert_eq!(fewest.into_inner(), 2, "this is the fewest members that were up at once");
    // Each write raises the key's version, so none that was acknowledged is lost.
    let answer = post(members[0], "/v3/kv/range", r#"{"key":"aw=="}"#).unwrap();
    let answer: serde_json::Value =
        serde_json::from_str(answer.split_once("\r\n\r\n").unwrap().1).unwrap();
    let (stored, writes) = (answer["kvs"][0]["version"].as_str().unwrap(), writes.into_inner());
    assert!(writes > 0 && stored.parse::<usize>().unwrap() > writes, "{stored} of {writes} writes");
}

/// Ends the threads of a test, also when it fails.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}
