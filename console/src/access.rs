//! Who may read the fleet over HTTP.

use std::net::{IpAddr, SocketAddr};

use axum::{
    extract::{Request, State},
    http::{HeaderMap, StatusCode, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use nixfleet_proto::Digest;

use crate::{SecretError, SecretFile, api::Problem};

/// Guesses are not slowed down, so a token must be too long to guess.
const SHORTEST_TOKEN: usize = 16;

#[derive(Debug, thiserror::Error)]
pub enum AccessError {
    #[error(
        "--http {0} would show the fleet to anyone who can reach it; give --http-token-file, or \
         --http-behind-proxy if a proxy in front of it decides who may look"
    )]
    Exposed(SocketAddr),
    #[error(
        "the token in --http-token-file has fewer than {SHORTEST_TOKEN} characters; \
         make one with `openssl rand -hex 32`"
    )]
    Weak,
    #[error(transparent)]
    Unreadable(#[from] SecretError),
}

/// The rule for all routes but the health checks and the webhook.
#[derive(Debug, Clone)]
pub struct Access(Rule);

#[derive(Debug, Clone)]
enum Rule {
    Loopback,
    Token(SecretFile),
    BehindProxy,
}

impl Access {
    /// Refuses an address that others can reach, unless something guards it.
    pub fn new(
        address: SocketAddr,
        token: Option<SecretFile>,
        behind_proxy: bool,
    ) -> Result<Self, AccessError> {
        Ok(Self(match token {
            Some(file) => read_token(&file).map(|_| Rule::Token(file))?,
            None if behind_proxy => Rule::BehindProxy,
            None if is_loopback(address.ip()) => Rule::Loopback,
            None => return Err(AccessError::Exposed(address)),
        }))
    }

    fn admit(&self, headers: &HeaderMap) -> Result<(), Problem> {
        match &self.0 {
            Rule::BehindProxy => Ok(()),
            // Check the Host header, as a web page can point a name of its own at 127.0.0.1.
            Rule::Loopback if names_this_machine(headers) && !is_forwarded(headers) => Ok(()),
            Rule::Loopback => Err(Problem::new(
                StatusCode::FORBIDDEN,
                "without a token this answers only to localhost; for another name or a proxy, \
                 start it with --http-token-file or --http-behind-proxy",
            )),
            Rule::Token(file) => {
                let token = read_token(file).map_err(|error| {
                    tracing::error!("{error}");
                    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "the token file cannot be used")
                })?;
                // Compare digests, so that the time taken reveals nothing about the token.
                let fits = offered(headers).map(Digest::of) == Some(Digest::of(token));
                fits.then_some(()).ok_or(Problem::new(
                    StatusCode::UNAUTHORIZED,
                    "give the token as `Authorization: Bearer TOKEN`, or in a browser as the \
                     password, with any user name",
                ))
            }
        }
    }
}

pub(crate) async fn guard(State(access): State<Access>, request: Request, next: Next) -> Response {
    match access.admit(request.headers()) {
        Ok(()) => next.run(request).await,
        Err(problem) if problem.status == StatusCode::UNAUTHORIZED => {
            let ask = r#"Basic realm="nixfleet", charset="UTF-8""#;
            ([(header::WWW_AUTHENTICATE, ask)], problem).into_response()
        }
        Err(problem) => problem.into_response(),
    }
}

fn read_token(file: &SecretFile) -> Result<String, AccessError> {
    Some(file.read()?).filter(|t| t.chars().count() >= SHORTEST_TOKEN).ok_or(AccessError::Weak)
}

fn offered(headers: &HeaderMap) -> Option<Vec<u8>> {
    let value = str::from_utf8(headers.get(header::AUTHORIZATION)?.as_bytes()).ok()?;
    let (scheme, credentials) = value.split_once(' ')?;
    match &*scheme.to_ascii_lowercase() {
        "bearer" => Some(credentials.trim().into()),
        "basic" => {
            let login = STANDARD.decode(credentials.trim()).ok()?;
            login.splitn(2, |byte| *byte == b':').nth(1).map(Vec::from)
        }
        _ => None,
    }
}

fn is_loopback(address: IpAddr) -> bool {
    address.to_canonical().is_loopback()
}

/// Detects a proxy. One that was set up for the webhook must not expose the other routes too.
fn is_forwarded(headers: &HeaderMap) -> bool {
    let marks = ["forwarded", "via", "x-forwarded-for", "x-forwarded-host", "x-real-ip"];
    marks.into_iter().any(|name| headers.contains_key(name))
}

fn names_this_machine(headers: &HeaderMap) -> bool {
    let authority = headers.get(header::HOST).and_then(|h| Authority::try_from(h.as_bytes()).ok());
    authority.is_some_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost") || name.parse().is_ok_and(is_loopback)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_goes_without_a_guard() {
        let open =
            |address: &str, proxy| Access::new(address.parse().unwrap(), None, proxy).is_ok();
        for address in ["127.0.0.1:1", "127.8.9.1:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
            assert!(open(address, false), "{address}");
        }
        for address in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1"] {
            assert!(!open(address, false) && open(address, true), "{address}");
        }
    }

    #[test]
    fn loopback_answers_only_to_its_own_names() {
        let admits = |name: &str| {
            let headers = [(header::HOST, name.parse().unwrap())].into_iter().collect();
            Access(Rule::Loopback).admit(&headers).is_ok()
        };
        for name in ["localhost", "LOCALHOST:80", "127.0.0.1:8422", "[::1]:8422"] {
            assert!(admits(name), "{name}");
        }
        for name in ["", "example.com", "127.0.0.1.example.com", "localhost.example.com:80"] {
            assert!(!admits(name), "{name}");
        }
        assert!(Access(Rule::Loopback).admit(&HeaderMap::new()).is_err());
    }
}
