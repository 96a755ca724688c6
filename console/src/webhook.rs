//! Push webhooks. One that is authentic makes the reconciler read its source, and that is all:
//! the body is never parsed or kept, so a replay costs one fetch.

use std::time::Duration;

use axum::{
    body::Body,
    extract::State,
    http::{HeaderMap, StatusCode},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use futures_util::StreamExt;
use hmac::{Hmac, KeyInit, Mac};
use nixfleet_proto::time::Timestamp;
use nixfleet_reconciler::Handle;
use sha2::Sha256;

use crate::SecretFile;

/// GitHub's own limit.
const MAX_BODY_BYTES: usize = 25 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
const TIMESTAMP_TOLERANCE_SECONDS: u64 = 300;

type Reply = (StatusCode, &'static str);

const FORGED: Reply = (StatusCode::UNAUTHORIZED, "the signature or token is missing or wrong\n");

#[derive(Clone)]
pub(crate) struct Hook {
    pub reconciler: Handle,
    pub secret: Option<SecretFile>,
}

pub(crate) async fn receive(
    State(hook): State<Hook>,
    headers: HeaderMap,
    body: Body,
) -> Result<Reply, Reply> {
    let off = (StatusCode::NOT_FOUND, "webhooks are off; give `--webhook-secret-file`\n");
    let secret = hook.secret.ok_or(off)?.read().map_err(|error| {
        tracing::error!("{error}");
        (StatusCode::INTERNAL_SERVER_ERROR, "the secret cannot be read\n")
    })?;
    let authentic = authenticate(&secret, &headers, body, Timestamp::now());
    let late = (StatusCode::REQUEST_TIMEOUT, "the body came too slowly\n");
    tokio::time::timeout(BODY_TIMEOUT, authentic).await.map_err(|_| late)??;
    hook.reconciler.fetch();
    Ok((StatusCode::ACCEPTED, "fetching\n"))
}

/// Checks only the strongest header that is present. If that fails, a weaker one is not tried.
async fn authenticate(
    secret: &str,
    headers: &HeaderMap,
    body: Body,
    now: Timestamp,
) -> Result<(), Reply> {
    let header = |name| headers.get(name).and_then(|value| str::from_utf8(value.as_bytes()).ok());
    let signing_token = secret.strip_prefix("whsec_").and_then(|key| STANDARD.decode(key).ok());
    let in_hex = header("x-forgejo-signature")
        .or(header("x-gitea-signature"))
        .or(header("x-hub-signature-256").map(|tag| tag.strip_prefix("sha256=").unwrap_or("")));

    let authentic = if let Some(tag) = in_hex {
        let tag = hex::decode(tag).map_err(|_| FORGED)?;
        digest(keyed(secret.as_bytes()), body).await?.verify_slice(&tag).is_ok()
    } else if let (Some(tags), Some(key)) = (header("webhook-signature"), signing_token) {
        // GitLab's signing token follows the Standard Webhooks specification.
        let (id, sent) = header("webhook-id").zip(header("webhook-timestamp")).ok_or(FORGED)?;
        let age = sent.parse::<i64>().map_err(|_| FORGED)?.abs_diff(now.as_second());
        let mac = digest(keyed(&key).chain_update(format!("{id}.{sent}.")), body).await?;
        let mut tags = tags.split(' ').filter_map(|t| STANDARD.decode(t.strip_prefix("v1,")?).ok());
        age <= TIMESTAMP_TOLERANCE_SECONDS && tags.any(|tag| mac.clone().verify_slice(&tag).is_ok())
    } else {
        // GitLab's secret token is sent as it is. Comparing digests takes the same time for any guess.
        let token = header("x-gitlab-token").ok_or(FORGED)?;
        let of = |text: &str| keyed(secret.as_bytes()).chain_update(text);
        of(secret).verify(&of(token).finalize().into_bytes()).is_ok()
    };
    authentic.then_some(()).ok_or(FORGED)
}

fn keyed(key: &[u8]) -> Hmac<Sha256> {
    Hmac::new_from_slice(key).expect("HMAC takes a key of any length")
}

async fn digest(mut mac: Hmac<Sha256>, body: Body) -> Result<Hmac<Sha256>, Reply> {
    let (mut chunks, mut length) = (body.into_data_stream(), 0);
    while let Some(chunk) = chunks.next().await {
        let chunk = chunk.map_err(|_| (StatusCode::BAD_REQUEST, "the body broke off\n"))?;
        length += chunk.len();
        if length > MAX_BODY_BYTES {
            return Err((StatusCode::PAYLOAD_TOO_LARGE, "the body is larger than 25 MiB\n"));
        }
        mac.update(&chunk);
    }
    Ok(mac)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The example in GitHub's "Validating webhook deliveries".
    const SECRET: &str = "It's a Secret to Everybody";
    const BODY: &str = "Hello, World!";
    const TAG: &str = "757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17";

    async fn check(secret: &str, headers: &[(&str, &str)], body: &str) -> Result<(), Reply> {
        let pair = |(name, value): &(&str, &str)| (name.parse().unwrap(), value.parse().unwrap());
        let now = Timestamp::from_second(1000).unwrap();
        authenticate(secret, &headers.iter().map(pair).collect(), body.to_owned().into(), now).await
    }

    #[tokio::test]
    async fn each_signature_binds_the_secret_and_the_body() {
        let github = format!("sha256={TAG}");
        for header in [
            ("X-Hub-Signature-256", &*github),
            ("X-Gitea-Signature", TAG),
            ("X-Forgejo-Signature", TAG),
        ] {
            assert_eq!(check(SECRET, &[header], BODY).await, Ok(()));
            assert_eq!(check("other", &[header], BODY).await, Err(FORGED));
            assert_eq!(check(SECRET, &[header], "other").await, Err(FORGED));
            for short in ["", &header.1[..header.1.len() - 2]] {
                let headers = [(header.0, short), ("X-Gitlab-Token", SECRET)];
                assert_eq!(check(SECRET, &headers, BODY).await, Err(FORGED));
            }
        }
        assert_eq!(check(SECRET, &[], BODY).await, Err(FORGED));
        let huge = check(SECRET, &[("X-Gitea-Signature", TAG)], &"x".repeat(26 << 20)).await;
        assert_eq!(huge.unwrap_err().0, StatusCode::PAYLOAD_TOO_LARGE);
    }

    #[tokio::test]
    async fn a_gitlab_secret_token_must_be_the_whole_secret() {
        assert_eq!(check(SECRET, &[("X-Gitlab-Token", SECRET)], BODY).await, Ok(()));
        for wrong in ["", "It's", TAG] {
            assert_eq!(check(SECRET, &[("X-Gitlab-Token", wrong)], BODY).await, Err(FORGED));
        }
    }

    #[tokio::test]
    async fn a_gitlab_signature_also_binds_the_time() {
        let secret = format!("whsec_{}", STANDARD.encode([7; 32]));
        let deliver = async |signed: &str, sent: &str| {
            let tag = keyed(&[7; 32]).chain_update(signed).finalize().into_bytes();
            let tags = format!("v1,AAAA v1,{}", STANDARD.encode(tag));
            let headers =
                [("webhook-id", "id"), ("webhook-timestamp", sent), ("webhook-signature", &tags)];
            check(&secret, &headers, "{}").await
        };
        assert_eq!(deliver("id.990.{}", "990").await, Ok(()));
        assert_eq!(deliver("id.100.{}", "990").await, Err(FORGED));
        assert_eq!(deliver("id.100.{}", "100").await, Err(FORGED));
    }
}
