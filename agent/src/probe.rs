//! One run of a health probe.

use std::{error::Error, time::Duration};

use nixfleet_proto::{
    Text,
    probe::{Check, Probe},
};
use tokio::{net::TcpStream, process::Command, time::timeout};

use crate::process::capture;

pub async fn run(probe: &Probe) -> Result<(), Text> {
    let limit = Duration::from_secs(probe.timeout_seconds.max(1).into());
    let late = |_| Text::from(format!("no answer within {}s", limit.as_secs()));
    match &probe.check {
        Check::Http { url, expect_status } => {
            timeout(limit, http(url, *expect_status)).await.map_err(late)?
        }
        Check::Tcp { host, port } => {
            let connect = TcpStream::connect((host.trim_matches(['[', ']']), *port));
            let stream = timeout(limit, connect).await.map_err(late)?;
            stream.map(drop).map_err(|error| format!("{host}:{port}: {error}").into())
        }
        Check::Exec { command } => {
            let (program, arguments) = command.split_first().ok_or("its command is empty")?;
            capture(Command::new(program).args(arguments), limit).await?.success().map(drop)
        }
    }
}

/// Each run has a connection of its own, with no proxy and no redirect, and reads no body.
async fn http(url: &str, expected: u16) -> Result<(), Text> {
    // An error means that a provider is already installed.
    #[allow(deprecated, reason = "it lacks post-quantum key exchange, and is what the bus uses")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let mut client = reqwest::Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .user_agent("nixfleet-agent");
    if !url.get(..6).is_some_and(|scheme| scheme.eq_ignore_ascii_case("https:")) {
        // Plain HTTP must work on a host without certificates, and need not load them.
        client = client.tls_certs_only([]);
    }
    let response = client.build().map_err(cause)?.get(url).send().await.map_err(cause)?;
    match response.status().as_u16() {
        status if status == expected => Ok(()),
        status => Err(format!("the status is {status}, not {expected}").into()),
    }
}

/// The innermost error is the one that says what happened. It also leaves out the URL, which
/// may hold a password.
fn cause(error: reqwest::Error) -> Text {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn Error), |&error| error.source());
    causes.last().map(Text::new).unwrap_or_default()
}
