//! Webhooks from a git host, and commit statuses on a mock of each.

use std::{
    io::{Read, Write},
    net::TcpStream,
    sync::{Arc, Mutex},
};

use axum::{
    Json, Router,
    extract::{Path, State},
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use hmac::{Hmac, KeyInit, Mac};
use rustix::process::Signal;
use serde_json::Value;

use super::*;

/// The status code of the answer.
fn request(address: &str, line: &str, header: &str, body: &str) -> u16 {
    let mut stream = TcpStream::connect(address).unwrap();
    let head = format!("Host: test\r\nConnection: close\r\nContent-Length: {}", body.len());
    let request = format!("{line} HTTP/1.1\r\n{head}\r\n{header}\r\n\r\n{body}");
    stream.write_all(request.as_bytes()).unwrap();
    let mut start = [0; 12];
    stream.read_exact(&mut start).unwrap();
    str::from_utf8(&start[9..]).unwrap().parse().unwrap()
}

#[test]
fn a_webhook_from_each_git_host_causes_a_fetch_and_a_forged_one_is_refused() {
    let mut fleet = Fleet::new(&["a"]);
    fleet.write("secret", "swordfish\r\n");
    fleet.release("v1");
    force_push(&fleet, "release");
    let flags = "--source origin.git#releases --poll 1h --http 0 --webhook-secret-file secret";
    fleet.up_with(&flags.split(' ').collect::<Vec<_>>());
    let address = fleet.server.as_mut().unwrap().wait_for_line("http: http://");
    assert_eq!(request(&address, "GET /readyz", "Accept: */*", ""), 200);

    let body = r#"{"ref":"refs/heads/releases"}"#;
    let headers = |secret: &str| {
        let mac = Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes()).unwrap();
        let tag = nixfleet_proto::Digest::from_bytes(
            mac.chain_update(body).finalize().into_bytes().into(),
        );
        [
            format!("X-Hub-Signature-256: sha256={tag}"),
            format!("X-Gitea-Signature: {tag}"),
            format!("X-Forgejo-Signature: {tag}"),
            format!("X-Gitlab-Token: {secret}"),
        ]
    };
    for (index, (good, forged)) in headers("swordfish").iter().zip(headers("guess")).enumerate() {
        let before = fleet.query(&["status"])["release"].clone();
        fleet.release(&format!("v{}", index + 2));
        force_push(&fleet, "release");
        assert_eq!(request(&address, "POST /v1/webhook", &forged, body), 401);
        assert_eq!(fleet.query(&["status"])["release"], before);
        assert_eq!(request(&address, "POST /v1/webhook", good, body), 202);
        fleet.query_until(&["status"], |status| status["release"] != before);
    }
}

/// How one git host takes a commit status, after its API reference.
struct Api {
    kind: &'static str,
    route: &'static str,
    login: (&'static str, &'static str),
    name_field: &'static str,
    /// Running, succeeded, failed.
    states: [&'static str; 3],
}

#[derive(Default)]
struct Posts {
    /// The status with which to refuse the first commit that is posted to, and a header for that.
    refusal: Option<(u16, [&'static str; 2])>,
    refused: Vec<(String, std::time::Instant)>,
    /// The newest GitLab pipeline of any commit, and the one that each status went into.
    pipeline: u64,
    pipelines: Vec<(String, u64)>,
    /// The commit and the state.
    taken: Vec<(String, String)>,
}

type Mock = (&'static Api, Arc<Mutex<Posts>>);

async fn take(
    State((api, posts)): State<Mock>,
    Path(commit): Path<String>,
    headers: HeaderMap,
    Json(body): Json<Value>,
) -> Response {
    let mut posts = posts.lock().unwrap();
    let is_first = posts.refused.first().is_none_or(|(first, _)| *first == commit);
    if let Some((status, [name, value])) = posts.refusal.filter(|_| is_first) {
        posts.refused.push((commit, std::time::Instant::now()));
        return (StatusCode::from_u16(status).unwrap(), [(name, value)]).into_response();
    }
    if headers.get(api.login.0).is_none_or(|v| v != api.login.1)
        || !headers.contains_key("user-agent")
    {
        return StatusCode::UNAUTHORIZED.into_response();
    }
    let fits = body["description"].as_str().is_some_and(|text| text.len() <= 140);
    let is_linked = body["target_url"]
        .as_str()
        .is_some_and(|it| it.starts_with("https://fleet.example/#/rollouts/stable@v"));
    if !fits || !is_linked || body[api.name_field] != "nixfleet/default/stable" {
        return StatusCode::UNPROCESSABLE_ENTITY.into_response();
    }
    // A scheduled job starts another pipeline between any two posts.
    posts.pipeline += 1;
    let pipeline = body["pipeline_id"].as_u64().unwrap_or(posts.pipeline);
    posts.pipelines.push((commit.clone(), pipeline));
    posts.taken.push((commit, body["state"].as_str().unwrap().to_owned()));
    (StatusCode::CREATED, Json(serde_json::json!({ "pipeline_id": pipeline }))).into_response()
}

async fn list(State((_, posts)): State<Mock>, Path(commit): Path<String>) -> Json<Value> {
    let posts = posts.lock().unwrap();
    let own = posts.pipelines.iter().zip(1..).filter(|((other, _), _)| *other == commit);
    Json(
        own.map(|((_, pipeline), id)| serde_json::json!({ "id": id, "pipeline_id": pipeline }))
            .collect(),
    )
}

/// A fleet of one host, and the mock that its commit statuses go to.
struct Forge {
    fleet: Fleet,
    flags: String,
    posts: Arc<Mutex<Posts>>,
    _runtime: tokio::runtime::Runtime,
}

impl Forge {
    fn new(api: &'static Api) -> Self {
        let posts = Arc::new(Mutex::new(Posts::default()));
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let flags = format!(
            "--source release --forge {} --forge-repo http://{}/ops/fleet --forge-token-file token \
             --dashboard-url https://fleet.example",
            api.kind,
            listener.local_addr().unwrap()
        );
        let listed = "/api/v4/projects/ops%2Ffleet/repository/commits/{commit}/statuses";
        let routes = Router::new().route(api.route, post(take)).route(listed, get(list));
        let routes = routes.with_state((api, posts.clone()));
        runtime.spawn(async { axum::serve(listener, routes).await });
        let fleet = Fleet::new(&["a"]);
        fleet.write("token", "t0ken\n");
        Self { fleet, flags, posts, _runtime: runtime }
    }

    fn up(&mut self) {
        self.fleet.up_with(&self.flags.split(' ').collect::<Vec<_>>());
    }

    /// Returns its commit.
    fn release(&self, version: &str) -> String {
        self.fleet.release_to("draft", version);
        let commit = "git init -q; git add fleet.toml; git commit -qm fleet; git rev-parse HEAD";
        let commit = self.fleet.shell(commit).ok().stdout.trim().to_owned();
        self.fleet.release(version);
        commit
    }

    fn posts(&self) -> std::sync::MutexGuard<'_, Posts> {
        self.posts.lock().unwrap()
    }

    fn wait_for_post(&self, commit: &str, state: &str) {
        let post = (commit.to_owned(), state.to_owned());
        wait_until(&format!("{post:?}"), || self.posts().taken.contains(&post));
    }
}

/// Returns the pipelines that the first commit's statuses went into.
fn a_rollouts_outcome_reaches_its_commit(api: &'static Api) -> Vec<u64> {
    let mut forge = Forge::new(api);
    let good = forge.release("v1");
    forge.up();
    forge.wait_for_post(&good, api.states[0]);
    forge.fleet.start_agent("a");
    forge.wait_for_post(&good, api.states[1]);

    // An outcome outlasts the git host being down, and a restart in the meantime.
    forge.posts().refusal = Some((502, ["server", "proxy"]));
    let bad = forge.release("v2-bad");
    forge.fleet.wait("v2-bad").exits(1);
    wait_until("a try", || !forge.posts().refused.is_empty());
    forge.fleet.down(Signal::KILL);
    let tries = forge.posts().refused.len();
    forge.up();
    wait_until("a try after the restart", || forge.posts().refused.len() > tries);
    forge.posts().refusal = None;
    forge.wait_for_post(&bad, api.states[2]);
    wait_until("the first outcome again", || {
        forge.posts().taken.iter().filter(|it| it.0 == good && it.1 == api.states[1]).count() == 2
    });
    let posts = forge.posts();
    assert_eq!(posts.taken.iter().filter(|post| post.0 == bad).count(), 1);
    posts.pipelines.iter().filter(|it| it.0 == good).map(|it| it.1).collect()
}

#[test]
fn a_commit_that_is_refused_blocks_no_other_raises_an_alert_and_is_tried_again() {
    let cases = [(500, "answered 500"), (404, "answered 404"), (307, "redirects to /moved")];
    std::thread::scope(|scope| {
        for (status, words) in cases {
            scope.spawn(move || {
                let mut forge = Forge::new(&GITHUB);
                forge.posts().refusal = Some((status, ["location", "/moved"]));
                let refused = forge.release("v1");
                forge.up();
                forge.fleet.start_agent("a");
                forge.fleet.wait("v1").ok();
                forge.wait_for_post(&forge.release("v2"), "success");
                wait_for_alert_saying(&forge.fleet, "commit-status", words);
                forge.posts().refusal = None;
                forge.wait_for_post(&refused, "success");
                wait_for_no_alerts(&forge.fleet);
            });
        }
    });
}

#[test]
fn the_git_host_is_left_alone_for_as_long_as_it_asks() {
    let mut forge = Forge::new(&GITHUB);
    forge.posts().refusal = Some((429, ["retry-after", "3"]));
    forge.release("v1");
    forge.up();
    wait_until("two tries", || forge.posts().refused.len() >= 2);
    let posts = forge.posts();
    assert!((posts.refused[1].1 - posts.refused[0].1).as_secs() >= 3);
}

static GITHUB: Api = Api {
    kind: "github",
    route: "/api/v3/repos/ops/fleet/statuses/{commit}",
    login: ("authorization", "Bearer t0ken"),
    name_field: "context",
    states: ["pending", "success", "failure"],
};

#[test]
fn a_rollouts_outcome_reaches_its_commit_on_github() {
    a_rollouts_outcome_reaches_its_commit(&GITHUB);
}

#[test]
fn a_rollouts_outcome_reaches_its_commit_on_forgejo_and_gitea() {
    a_rollouts_outcome_reaches_its_commit(&Api {
        kind: "forgejo",
        route: "/api/v1/repos/ops/fleet/statuses/{commit}",
        login: ("authorization", "token t0ken"),
        name_field: "context",
        states: ["pending", "success", "failure"],
    });
}

#[test]
fn a_rollouts_outcome_reaches_its_commit_on_gitlab_and_stays_in_one_pipeline() {
    let pipelines = a_rollouts_outcome_reaches_its_commit(&Api {
        kind: "gitlab",
        route: "/api/v4/projects/ops%2Ffleet/statuses/{commit}",
        login: ("private-token", "t0ken"),
        name_field: "name",
        states: ["running", "success", "failed"],
    });
    assert!(pipelines.len() >= 3 && pipelines.iter().all(|id| *id == 1), "{pipelines:?}");
}
