//! Notifications, as a mock of their receivers sees them.

use std::sync::{Arc, Mutex};

use axum::{
    Router,
    http::{HeaderMap, StatusCode, Uri},
};
use rustix::process::Signal;
use serde_json::Value;
use tokio::runtime::{Builder, Runtime};

use super::{Site, metrics::read, start, up};
use crate::harness::{Fleet, NIXFLEET, Sandbox, wait_for, wait_until};

#[derive(Clone)]
struct Post {
    path: String,
    headers: HeaderMap,
    body: String,
}

#[derive(Default)]
struct Inbox {
    taken: Vec<Post>,
    is_down: bool,
    refused: usize,
}

pub struct Receiver {
    pub url: String,
    inbox: Arc<Mutex<Inbox>>,
    _runtime: Runtime,
}

impl Receiver {
    pub fn start() -> Self {
        let _runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let inbox = Arc::<Mutex<Inbox>>::default();
        let shared = inbox.clone();
        let routes =
            Router::new().fallback(async move |uri: Uri, headers: HeaderMap, body: String| {
                let mut inbox = shared.lock().unwrap();
                if inbox.is_down {
                    inbox.refused += 1;
                    return StatusCode::BAD_GATEWAY;
                }
                inbox.taken.push(Post { path: uri.path().into(), headers, body });
                StatusCode::OK
            });
        let listener = _runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        _runtime.spawn(async { axum::serve(listener, routes).await });
        Self { url, inbox, _runtime }
    }

    fn set_down(&self, is_down: bool) {
        self.inbox.lock().unwrap().is_down = is_down;
    }

    fn posts(&self, path: &str) -> Vec<Post> {
        self.inbox.lock().unwrap().taken.iter().filter(|post| post.path == path).cloned().collect()
    }

    #[track_caller]
    fn wait_for(&self, path: &str, words: &str) -> Post {
        let find = || self.posts(path).into_iter().find(|post| post.body.contains(words));
        wait_for(&format!("{words:?} at {path}"), find)
    }

    /// Each notice that came to `/json`, as `TYPE KIND SUBJECT`.
    fn notices(&self) -> Vec<String> {
        let of = |post: Post| {
            let message: Value = serde_json::from_str(&post.body).unwrap();
            let told = message["notices"].as_array().unwrap().iter().map(|notice| {
                let word = |key: &str| notice[key].as_str();
                let subject = word("host").or(word("rollout"));
                [word("type"), word("kind"), subject]
                    .into_iter()
                    .flatten()
                    .collect::<Vec<_>>()
                    .join(" ")
            });
            told.collect::<Vec<_>>()
        };
        self.posts("/json").into_iter().flat_map(of).collect()
    }
}

#[test]
fn each_form_tells_of_outcomes_and_alerts_and_what_a_host_printed_stays_text() {
    let hook = Receiver::start();
    let mut fleet = Fleet::new(&["a"]);
    let loud = include_str!("../harness/activator.sh")
        .replace("\"the service is broken\"", "'``` <!channel> & more'");
    fleet.script(fleet.host("a").activator(), &loud);
    fleet.write("slack-url", format!("{}/slack\r\n", hook.url));
    let flags = format!(
        "--notify json={0}/json --notify slack=slack-url --notify ntfy={1}/ntfy \
         --notify-interval 1s --dashboard-url https://fleet.example.com/ops",
        hook.url,
        hook.url.replace("://", "://:token@")
    );
    fleet.host("a").block("activate");
    let site = start(&mut fleet, "v1", &flags);
    wait_for_bookmarks(&fleet, 3);
    fleet.host("a").unblock("activate");
    let calm = hook.wait_for("/ntfy", "stable@v1 succeeded: 1 converged");
    assert_eq!(calm.headers["priority"], "low");
    assert_eq!(calm.headers["authorization"], "Basic OnRva2Vu");
    hook.wait_for("/json", "Terminal");
    hook.wait_for("/slack", "succeeded");

    fleet.release("v2-bad");
    let link = "https://fleet.example.com/ops/#/rollouts/stable@v2-bad";
    let command = fleet.wait_for_alert("halted")["command"].clone();
    let urgent = hook.wait_for("/ntfy", command.as_str().unwrap());
    assert_eq!(urgent.headers["title"], "nixfleet default: ALERT halted (stable@v2-bad)");
    assert_eq!([&urgent.headers["priority"], &urgent.headers["click"]], ["high", link]);

    let slack: Value = serde_json::from_str(&hook.wait_for("/slack", "halted").body).unwrap();
    let text = slack["text"].as_str().unwrap();
    assert!(text.contains("''' &lt;!channel&gt; &amp; more") && text.contains(link), "{text}");

    let json: Value = serde_json::from_str(&hook.wait_for("/json", "halted").body).unwrap();
    assert!(json["version"] == 1 && json["fleet"] == "default" && json["url"] == link, "{json}");
    assert_eq!(json["notices"][0]["command"], command);
    assert!(json["notices"][0]["message"].as_str().unwrap().contains("<!channel> & more"));
    assert!(!site.get("/metrics").text().contains(&hook.url));
}

/// A destination is told what happens from its first bookmark on.
fn wait_for_bookmarks(fleet: &Fleet, destinations: usize) {
    let server = fleet.server.as_ref().unwrap();
    wait_until("the bookmarks", || server.stderr().matches("notifying ").count() >= destinations);
}

#[test]
fn a_failover_and_a_restart_lose_no_notice_and_repeat_none() {
    let hook = Receiver::start();
    let mut fleet = Fleet::new(&["a"]);
    let flags = format!("--notify json={}/json --notify-interval 1s", hook.url);
    fleet.host("a").block("activate");
    let first = start(&mut fleet, "v1", &flags);
    wait_for_bookmarks(&fleet, 1);
    let mut command = fleet.command(NIXFLEET);
    let standby =
        "reconciler --identity server/reconciler.key --source release --poll 300ms --http 0";
    let mut standby =
        fleet.spawn("standby", command.args(standby.split(' ').chain(flags.split(' '))));
    let second = Site::of(&mut standby);
    let total =
        |name| [&first, &second].map(|site| read(site, name, &[]).unwrap()).iter().sum::<f64>();
    wait_until("one leader", || total("leader") == 1.);
    fleet.host("a").unblock("activate");
    hook.wait_for("/json", "Terminal");

    // The leader freezes with an alert that it could not deliver.
    hook.set_down(true);
    fleet.release("v2-bad");
    wait_until("a retry", || hook.inbox.lock().unwrap().refused >= 2);
    assert!(total("notifications_failing") >= 1.);
    fleet.server.as_mut().unwrap().signal(Signal::STOP);
    wait_until("the standby to lead", || read(&second, "leader", &[]) == Some(1.));
    wait_until("it to try", || read(&second, "notifications_failing", &[]) == Some(1.));
    hook.set_down(false);
    hook.wait_for("/json", "halted");
    wait_until("it to be done", || read(&second, "notifications_failing", &[]) == Some(0.));
    hook.set_down(true);
    fleet.server.as_mut().unwrap().signal(Signal::CONT);
    wait_until("the first to let go", || total("notifications_failing") == 0.);

    // Then both are killed, with more that is undelivered.
    fleet.release("v3");
    fleet.wait("v3").ok();
    let log = standby.stop(Signal::KILL).stderr + &fleet.down(Signal::KILL).stderr;
    assert!(log.contains("502 Bad Gateway") && !log.contains(&hook.url), "{log}");
    hook.set_down(false);
    up(&mut fleet, &flags);
    fleet.release("v4");
    hook.wait_for("/json", "stable@v4");
    let mut notices = hook.notices();
    notices.retain(|notice| !notice.contains("bus-unavailable"));
    notices.sort();
    let expected = [
        "alert-cleared halted stable@v2-bad",
        "alert-raised halted stable@v2-bad",
        "rollout-ended Superseded stable@v2-bad",
        "rollout-ended Terminal stable@v1",
        "rollout-ended Terminal stable@v3",
        "rollout-ended Terminal stable@v4",
    ];
    assert_eq!(notices, expected);
}

#[test]
fn a_new_destination_gets_the_alerts_that_stand_in_one_message_and_no_history() {
    let hook = Receiver::start();
    let mut fleet = Fleet::new(&["a", "b"]).running();
    for name in ["a", "b"] {
        fleet.host(name).set_sick(true);
    }
    fleet.query_until(&["status"], |status| status["alerts"] == 2);
    fleet.down(Signal::TERM).ok();
    up(&mut fleet, &format!("--notify json={}/json", hook.url));
    hook.wait_for("/json", "2 alerts raised");
    assert_eq!(hook.notices(), ["alert-raised unhealthy a", "alert-raised unhealthy b"]);
}

#[test]
fn a_bus_that_stands_still_is_told_of_though_the_log_cannot_say_so() {
    let hook = Receiver::start();
    let mut fleet = Fleet::new(&["a"]);
    fleet.release("v1");
    let site = up(&mut fleet, &format!("--notify json={}/json --notify-interval 1s", hook.url));
    let is_bus = |pid: &rustix::process::Pid| {
        let name = std::fs::read_to_string(format!("/proc/{}/comm", pid.as_raw_pid()));
        name.is_ok_and(|name| name.trim() == "nats-server")
    };
    let bus = Sandbox::running(&fleet).into_iter().find(is_bus).unwrap();
    rustix::process::kill_process(bus, Signal::STOP).unwrap();
    hook.wait_for("/json", "ALERT bus-unavailable");
    assert_eq!([site.get("/healthz").status, site.get("/readyz").status], [200, 503]);
    assert_eq!(read(&site, "alerts", &["kind=bus-unavailable"]), Some(1.));
    assert_eq!(site.json("/v1/alerts")[0]["kind"], "bus-unavailable");
    rustix::process::kill_process(bus, Signal::CONT).unwrap();
    hook.wait_for("/json", "cleared: bus-unavailable");
    wait_until("it to be ready", || site.get("/readyz").status == 200);
}
