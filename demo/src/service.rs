//! The web service that the demo deploys.

use std::{io, net::Ipv4Addr, path::PathBuf};

use axum::{Router, http::StatusCode, routing::get};
use tokio::{fs, net::TcpListener};

/// Serves the release that `host/current` links to, on a free port that it gives to `announce`.
/// A release without its `settings` answers every request with an error.
pub async fn serve(host: PathBuf, announce: impl FnOnce(u16)) -> io::Result<()> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    announce(listener.local_addr()?.port());
    let page = async move || {
        let page = async {
            let release = fs::canonicalize(host.join("current")).await?;
            fs::metadata(release.join("settings")).await?;
            fs::read_to_string(release.join("index.txt")).await
        };
        page.await.map_err(|_| (StatusCode::INTERNAL_SERVER_ERROR, "the settings are missing\n"))
    };
    axum::serve(listener, Router::new().route("/", get(page))).await
}
