//! The client for requests that go out.

use std::{error::Error, time::Duration};

use nixfleet_proto::time::Timestamp;
use reqwest::{Client, redirect::Policy};

const TIMEOUT: Duration = Duration::from_secs(20);

/// Without `needs_tls` it trusts no certificate, and so works on a machine that has none.
pub(crate) fn build(needs_tls: bool) -> reqwest::Result<Client> {
    // This fails only if a crypto provider is already installed.
    #[allow(deprecated, reason = "it has no post-quantum key exchange; the bus uses it too")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let client = Client::builder()
        .user_agent(concat!("nixfleet/", env!("CARGO_PKG_VERSION")))
        // A redirect could send the message, or a token in a custom header, to any host.
        .redirect(Policy::none())
        .timeout(TIMEOUT);
    if needs_tls { client } else { client.tls_certs_only([]) }.build()
}

/// How long an answer's `Retry-After` asks to wait: so many seconds, or until a date.
pub(crate) fn retry_after(response: &reqwest::Response) -> Option<Duration> {
    let text = response.headers().get("retry-after")?.to_str().ok()?.trim();
    text.parse().ok().map(Duration::from_secs).or_else(|| {
        let until = jiff::fmt::rfc2822::parse(text).ok()?.timestamp();
        until.duration_since(Timestamp::now()).try_into().ok()
    })
}

/// The error with each of its causes.
pub(crate) fn causes(error: &reqwest::Error) -> String {
    let causes = std::iter::successors(Some(error as &dyn Error), |error| (*error).source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
