//! Finds out whether the bus still takes new connections, as a host needs one to confirm a switch.

use std::{sync::Arc, time::Duration};

use nixfleet_bus::{control::ControlClient, server::LocalServer};
use nixfleet_proto::Text;
use tokio::{sync::mpsc, time::sleep};

use crate::{Handle, Input};

const INTERVAL: Duration = Duration::from_secs(2);

/// A server of the user's own shows it only to someone who tries, so this tries while it matters.
pub(crate) async fn watch(
    bus: ControlClient,
    server: Option<Arc<LocalServer>>,
    handle: Handle,
    inputs: mpsc::Sender<Input>,
) {
    let (mut cause, mut refusals) = (None::<Text>, 0_u32);
    loop {
        sleep(INTERVAL).await;
        let complaint = server.as_ref().and_then(|server| server.connection_limit());
        let tries = complaint.is_none() && (cause.is_some() || handle.0.state().has_flights());
        let refusal = if tries { bus.refuses_connections().await } else { None };
        // One refusal may be a restart.
        refusals = if refusal.is_some() { refusals.saturating_add(1) } else { 0 };
        let refusal = refusal.filter(|_| refusals > 1 || cause.is_some()).map(|error| {
            format!("{error}; check its limit on open files, and its `max_connections`").into()
        });
        let found = complaint.or(refusal);
        if found.is_some() != cause.is_some() {
            cause = found;
            let _ = inputs.send(Input::BusLimit(cause.clone())).await;
        }
    }
}
