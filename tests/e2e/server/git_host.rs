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
    routing::post,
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
    down: bool,
    refused: usize,
    /// The commit and the state.
    taken: Vec<(String, String)>,
}

type Mock = (&'static Api, Arc<Mutex<Posts>>);

async fn take(
    State((api, posts)): State<Mock>,
    Path(commit): Path<String>,
    headers: HeaderMap,
    Json(body): Json<Value>,
) -> StatusCode {
    let mut posts = posts.lock().unwrap();
    if posts.down {
        posts.refused += 1;
        return StatusCode::BAD_GATEWAY;
    }
    if headers.get(api.login.0).is_none_or(|v| v != api.login.1)
        || !headers.contains_key("user-agent")
    {
        return StatusCode::UNAUTHORIZED;
    }
    let fits = body["description"].as_str().is_some_and(|text| text.len() <= 140);
    if !fits || body[api.name_field] != "nixfleet/default/stable" {
        return StatusCode::UNPROCESSABLE_ENTITY;
    }
    posts.taken.push((commit, body["state"].as_str().unwrap().to_owned()));
    StatusCode::CREATED
}

fn a_rollouts_outcome_reaches_its_commit(api: &'static Api) {
    let posts = Arc::new(Mutex::new(Posts::default()));
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
    let runtime = runtime.unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let repository = format!("http://{}/ops/fleet", listener.local_addr().unwrap());
    let routes = Router::new().route(api.route, post(take)).with_state((api, posts.clone()));
    runtime.spawn(async { axum::serve(listener, routes).await });
    let wait_for_post = |commit: &str, state: &str| {
        let post = (commit.to_owned(), state.to_owned());
        wait_until(&format!("{post:?}"), || posts.lock().unwrap().taken.contains(&post));
    };

    let mut fleet = Fleet::new(&["a"]);
    fleet.write("token", "t0ken\n");
    let release = |fleet: &Fleet, version| {
        fleet.release_to("draft", version);
        let commit = "git init -q; git add fleet.toml; git commit -qm fleet; git rev-parse HEAD";
        let commit = fleet.shell(commit).ok().stdout.trim().to_owned();
        fleet.release(version);
        commit
    };
    let flags = format!(
        "--source release --forge {} --forge-repo {repository} --forge-token-file token",
        api.kind
    );
    let flags: Vec<_> = flags.split(' ').collect();
    let good = release(&fleet, "v1");
    fleet.up_with(&flags);
    wait_for_post(&good, api.states[0]);
    fleet.start_agent("a");
    wait_for_post(&good, api.states[1]);

    // An outcome outlasts the git host being down, and a restart in the meantime.
    posts.lock().unwrap().down = true;
    let bad = release(&fleet, "v2-bad");
    fleet.wait("v2-bad").exits(1);
    fleet.down(Signal::KILL);
    posts.lock().unwrap().refused = 0;
    fleet.up_with(&flags);
    wait_until("a try after the restart", || posts.lock().unwrap().refused > 0);
    posts.lock().unwrap().down = false;
    wait_for_post(&bad, api.states[2]);
    assert_eq!(posts.lock().unwrap().taken.iter().filter(|post| post.0 == bad).count(), 1);
}

#[test]
fn a_rollouts_outcome_reaches_its_commit_on_github() {
    a_rollouts_outcome_reaches_its_commit(&Api {
        kind: "github",
        route: "/api/v3/repos/ops/fleet/statuses/{commit}",
        login: ("authorization", "Bearer t0ken"),
        name_field: "context",
        states: ["pending", "success", "failure"],
    });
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
fn a_rollouts_outcome_reaches_its_commit_on_gitlab() {
    a_rollouts_outcome_reaches_its_commit(&Api {
        kind: "gitlab",
        route: "/api/v4/projects/ops%2Ffleet/statuses/{commit}",
        login: ("private-token", "t0ken"),
        name_field: "name",
        states: ["running", "success", "failed"],
    });
}
