//! The HTTP side of a reconciler: health checks, push webhooks, and commit statuses.
//!
//! It sees the reconciler only through a [`Handle`], so nothing here can change the fleet. This
//! crate serves nixfleet's own binaries, and is not a stable library.

pub mod commit_status;
mod secret;
mod webhook;

use axum::{
    Router,
    extract::State,
    http::StatusCode,
    routing::{get, post},
};
use nixfleet_reconciler::Handle;
use tokio::net::TcpListener;

pub use self::secret::{SecretError, SecretFile};

/// What the routes share.
#[derive(Clone)]
pub struct Console {
    pub reconciler: Handle,
    /// Without one, every webhook is refused.
    pub webhook_secret: Option<SecretFile>,
}

impl Console {
    /// Serves until it is dropped.
    pub async fn serve(self, listener: TcpListener) -> std::io::Result<()> {
        let routes = Router::new()
            .route("/healthz", get("ok\n"))
            .route("/readyz", get(ready))
            .route("/v1/webhook", post(webhook::receive));
        axum::serve(listener, routes.with_state(self)).await
    }
}

async fn ready(State(console): State<Console>) -> (StatusCode, &'static str) {
    if console.reconciler.is_ready() {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "the bus is not heard\n")
    }
}
