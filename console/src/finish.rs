//! What every response gets: headers that confine a browser, and compression.

use std::io::Write;

use axum::{
    body::{Body, HttpBody, to_bytes},
    extract::Request,
    http::{HeaderMap, HeaderValue, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use flate2::{Compression, write::GzEncoder};

use crate::api::Problem;

/// Nothing is loaded from elsewhere, and no string can become markup or script.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";
const WORTH_COMPRESSING_BYTES: u64 = 8192;

pub(crate) async fn finish(request: Request, next: Next) -> Response {
    let gzip = takes_gzip(request.headers());
    let mut response = next.run(request).await;
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-store"),
        (header::VARY, "Accept-Encoding"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    // A stream has no exact size.
    if gzip && response.body().size_hint().exact() >= Some(WORTH_COMPRESSING_BYTES) {
        let lost = || Problem::busy("the answer was lost").into_response();
        return compress(response).await.unwrap_or_else(lost);
    }
    response
}

fn takes_gzip(headers: &HeaderMap) -> bool {
    let offers = headers.get(header::ACCEPT_ENCODING).and_then(|value| value.to_str().ok());
    offers.into_iter().flat_map(|offers| offers.split(',')).any(|offer| offer.trim() == "gzip")
}

async fn compress(response: Response) -> Option<Response> {
    let (mut parts, body) = response.into_parts();
    let plain = to_bytes(body, usize::MAX).await.ok()?;
    let packed = tokio::task::spawn_blocking(move || {
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(&plain).and_then(|()| encoder.finish())
    });
    parts.headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
    parts.headers.remove(header::CONTENT_LENGTH);
    Some(Response::from_parts(parts, Body::from(packed.await.ok()?.ok()?)))
}
