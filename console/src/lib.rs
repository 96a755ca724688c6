//! The HTTP side of a reconciler: the dashboard, the API, metrics, health checks and push
//! webhooks, and what goes out: notifications and commit statuses.
//!
//! It sees the reconciler only through a [`Handle`], so nothing here can change the fleet. This
//! crate serves nixfleet's own binaries, and is not a stable library.

mod access;
mod api;
pub mod commit_status;
mod dashboard;
mod headers;
mod listen;
mod metrics;
pub mod notify;
mod secret;
mod web_client;
mod webhook;

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, OnceLock},
};

use axum::{
    Extension, Router,
    extract::State,
    http::StatusCode,
    middleware::{from_fn_with_state, map_response},
    routing::{get, post},
};
use nixfleet_reconciler::Handle;
use tokio::{net::TcpListener, task::JoinSet};
use tower_http::{CompressionLevel, compression::CompressionLayer};

pub use self::{
    access::{Access, AccessError},
    secret::{SecretError, SecretFile},
};
use self::{
    api::{Api, Problem},
    notify::Deliveries,
    webhook::Hook,
};

/// Serves HTTP until it is dropped.
pub struct Console {
    address: SocketAddr,
    access: Access,
    /// Without one, every webhook is refused.
    webhook_secret: Option<SecretFile>,
    routes: Arc<OnceLock<Router>>,
    _serving: JoinSet<()>,
}

impl Console {
    /// Until [`Console::show`] it answers only that it lives, as a start may wait long for its bus.
    pub async fn bind(
        address: SocketAddr,
        access: Access,
        webhook_secret: Option<SecretFile>,
    ) -> io::Result<Self> {
        let listener = TcpListener::bind(address).await?;
        let (address, routes) = (listener.local_addr()?, Arc::default());
        let starting = Router::new()
            .route("/healthz", get("ok\n"))
            .fallback(async || Problem::busy("the reconciler is starting"));
        let mut _serving = JoinSet::new();
        _serving.spawn(listen::serve(listener, starting, Arc::clone(&routes)));
        Ok(Self { address, access, webhook_secret, routes, _serving })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn show(&self, reconciler: Handle, deliveries: Deliveries) {
        let guarded = api::routes()
            .merge(dashboard::routes())
            .route("/metrics", get(metrics::scrape).layer(Extension(deliveries)))
            .method_not_allowed_fallback(async || {
                let why = "this only reads; changes are signed commands";
                Problem::new(StatusCode::METHOD_NOT_ALLOWED, why)
            })
            .fallback(async || {
                Problem::new(StatusCode::NOT_FOUND, "there is no such path; see /v1/openapi.json")
            })
            .layer(from_fn_with_state(self.access.clone(), access::guard))
            .with_state(Api::new(reconciler.clone()));
        let hook = Hook { reconciler: reconciler.clone(), secret: self.webhook_secret.clone() };
        let open = Router::new()
            .route("/healthz", get("ok\n"))
            .route("/readyz", get(ready).with_state(reconciler))
            .route("/v1/webhook", post(webhook::receive).with_state(hook));
        let compression = CompressionLayer::new().quality(CompressionLevel::Fastest);
        self.routes.get_or_init(|| {
            open.merge(guarded).layer(map_response(headers::add)).layer(compression)
        });
    }
}

async fn ready(State(reconciler): State<Handle>) -> (StatusCode, String) {
    match reconciler.outage_alert() {
        // Its message stays out, as anyone may ask.
        Some(alert) => (StatusCode::SERVICE_UNAVAILABLE, format!("{}\n", alert.kind)),
        None if reconciler.is_ready() => (StatusCode::OK, "ready\n".into()),
        None => (StatusCode::SERVICE_UNAVAILABLE, "the bus is not heard\n".into()),
    }
}

/// What `/readyz` says.
fn is_ready(reconciler: &Handle) -> bool {
    reconciler.is_ready() && reconciler.outage_alert().is_none()
}
