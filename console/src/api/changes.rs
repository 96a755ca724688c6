//! Server-sent events that say when to ask again.
//!
//! They carry no fleet data, so a slow or absent reader misses nothing and holds up nobody.

use std::{convert::Infallible, time::Duration};

use axum::{
    extract::State,
    response::{
        IntoResponse,
        sse::{Event, Sse},
    },
};
use futures_util::stream;

use serde_json::json;
use tokio::time::{sleep, timeout};

use super::{Api, Problem, Reply};

pub(super) const MEANS: &str = "Server-sent events: one at once, one after each change (at most \
    four a second), and one every five seconds. The data is \
    `{\"sequence\", \"now\", \"ready\", \"leads\"}`; `sequence` grows when the log does.";
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

pub(super) async fn stream(State(api): State<Api>) -> Reply {
    let place = api.streams.try_acquire_owned();
    let place = place.map_err(|_| Problem::busy("too many streams are open"))?;
    let start = (api.reconciler.changes(), api.reconciler, place, true);
    let events = stream::unfold(start, |(mut changes, reconciler, place, first)| async move {
        if !first {
            sleep(SHORTEST_PAUSE).await;
            let _ = timeout(LONGEST_PAUSE - SHORTEST_PAUSE, changes.changed()).await;
        }
        let data = json!({
            "sequence": *changes.borrow_and_update(),
            "now": reconciler.now(),
            "ready": crate::is_ready(&reconciler),
            "leads": reconciler.leads(),
        });
        let event = Event::default().data(data.to_string());
        Some((Ok::<_, Infallible>(event), (changes, reconciler, place, false)))
    });
    // Without this header, nginx buffers the events.
    Ok(([("X-Accel-Buffering", "no")], Sse::new(events)).into_response())
}
