//! The rollouts, and the signed files that they came from.

use axum::{
    body::Bytes,
    extract::State,
    http::{StatusCode, header},
    response::IntoResponse,
};
use nixfleet_proto::{Digest, RolloutId, view::Query};

use super::{
    Api,
    reply::{PathParam, Problem, Reply},
};

pub(super) const RELEASE_HEADER: &str = "Nixfleet-Release";
pub(super) const RELEASE_HEADER_MEANS: &str = "The digest of the release that holds the file. CI \
    signs a rollout again from time to time: a manifest and a signature match if this is equal.";

#[derive(Clone)]
pub(super) struct SignedManifest {
    of: (RolloutId, Digest),
    manifest: Bytes,
    signature: Bytes,
}

pub(super) async fn list(State(api): State<Api>) -> Reply {
    api.answer(Query::Rollouts).await
}

pub(super) async fn state(State(api): State<Api>, PathParam(id): PathParam) -> Reply {
    api.answer(Query::Rollout(id)).await
}

pub(super) async fn summary(State(api): State<Api>, PathParam(id): PathParam) -> Reply {
    api.answer(Query::Resolve(id)).await
}

pub(super) async fn manifest(State(api): State<Api>, PathParam(id): PathParam) -> Reply {
    let SignedManifest { of, manifest, .. } = signed(&api, id).await?;
    file("application/json", of.1, manifest)
}

pub(super) async fn signature(State(api): State<Api>, PathParam(id): PathParam) -> Reply {
    let SignedManifest { of, signature, .. } = signed(&api, id).await?;
    file("application/octet-stream", of.1, signature)
}

fn file(media_type: &'static str, release: Digest, bytes: Bytes) -> Reply {
    let release = [(RELEASE_HEADER, release.to_string())];
    Ok(([(header::CONTENT_TYPE, media_type)], release, bytes).into_response())
}

/// Caches the last manifest and fetches one at a time, as each fetch reads a whole release.
async fn signed(api: &Api, id: String) -> Result<SignedManifest, Problem> {
    let of = api.view(move |view, _| view.signed_release(&id)).await?;
    let _waiting = api.join_queue()?;
    let mut last = api.last_signed.lock().await;
    if let Some(kept) = last.as_ref().filter(|kept| kept.of == of) {
        return Ok(kept.clone());
    }
    let files = api.reconciler.release_files(of.1).await?;
    let get = |path: String| {
        let missing = Problem::new(StatusCode::NOT_FOUND, format!("the release has no {path}"));
        files.get(&path).map(Bytes::copy_from_slice).ok_or(missing)
    };
    let manifest = get(format!("rollouts/{}.json", of.0))?;
    let signature = get(format!("rollouts/{}.json.sig", of.0))?;
    Ok(last.insert(SignedManifest { of, manifest, signature }).clone())
}
