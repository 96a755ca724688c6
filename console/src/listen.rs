//! Accepts HTTP connections, within limits that leave the reconciler enough files and memory.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use axum::{Router, serve::Listener};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{net::TcpListener, task::JoinSet};

/// Half of the usual limit on open files. More wait until one closes.
const CONNECTIONS: usize = 512;
/// The time allowed for a request's headers. It also closes idle connections.
const HEADER_TIMEOUT: Duration = Duration::from_secs(30);
const HEADER_BYTES: usize = 64 << 10;

/// Answers with `starting` until there are `routes`.
pub(crate) async fn serve(
    mut listener: TcpListener,
    starting: Router,
    routes: Arc<OnceLock<Router>>,
) {
    let mut open = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = open.join_next() => {}
            (stream, _) = Listener::accept(&mut listener), if open.len() < CONNECTIONS => {
                let _ = stream.set_nodelay(true);
                let routes = routes.get();
                let service = TowerToHyperService::new(routes.unwrap_or(&starting).clone());
                let connection = http1::Builder::new()
                    .timer(TokioTimer::new())
                    .header_read_timeout(HEADER_TIMEOUT)
                    .max_header_size(HEADER_BYTES)
                    .keep_alive(routes.is_some())
                    .serve_connection(TokioIo::new(stream), service);
                open.spawn(connection);
            }
        }
    }
}
