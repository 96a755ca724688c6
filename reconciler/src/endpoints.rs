//! Answers queries and applicants, and verifies what is published.
//!
//! Every reconciler gets each request. A standby leaves it to the leader, whose answer is never
//! behind, and takes it up only if the leader soon turns out to be gone.

use std::{sync::Arc, time::Duration};

use nixfleet_bus::control::{
    EnrolmentEndpoint, OperatorEndpoint, OperatorRequest, PendingQuery, Publication,
};
use nixfleet_proto::{
    command::Answer,
    view::{Query, QueryError},
};
use nixfleet_reconciler_machine::{enrolment_progress, may_query};
use tokio::{
    sync::{Semaphore, mpsc},
    time::timeout,
};

use crate::{Handle, Input, Offer, lease::Lease, sources::Verifier};

pub(crate) const PUBLICATIONS_AT_ONCE: usize = 8;
const QUERIES_HELD: usize = 256;
const QUERY_HOLD: Duration = Duration::from_secs(2);
const PUBLICATION_HOLD: Duration = Duration::from_secs(5);

/// Queries are answered one at a time, so that they cannot crowd out the tick.
pub(crate) async fn serve_operators(
    mut operator_endpoint: OperatorEndpoint,
    lease: Lease,
    handle: Handle,
    verifier: Verifier,
    offers: mpsc::Sender<Offer>,
) {
    let [queries, publications] =
        [QUERIES_HELD, PUBLICATIONS_AT_ONCE].map(|places| Arc::new(Semaphore::new(places)));
    let leads = |lease: &Lease| lease.term().is_some();
    loop {
        match operator_endpoint.next(|| !lease.is_unrivalled()).await {
            OperatorRequest::Query(query, pending) if lease.is_unrivalled() => {
                answer(&handle, query, pending).await;
            }
            OperatorRequest::Query(query, pending) => {
                let Ok(place) = queries.clone().try_acquire_owned() else { continue };
                let (lease, handle) = (lease.clone(), handle.clone());
                tokio::spawn(async move {
                    if timeout(QUERY_HOLD, lease.until(Lease::is_unrivalled)).await.is_ok() {
                        answer(&handle, query, pending).await;
                    }
                    drop(place);
                });
            }
            OperatorRequest::Publish(bundle, publication) => {
                let Ok(place) = publications.clone().try_acquire_owned() else {
                    if leads(&lease) {
                        turn_away(publication);
                    }
                    continue;
                };
                let (lease, verifier, offers) = (lease.clone(), verifier.clone(), offers.clone());
                tokio::spawn(async move {
                    if timeout(PUBLICATION_HOLD, lease.until(leads)).await.is_ok() {
                        let verify = move || verifier.published(&bundle, publication);
                        if let Ok(offer) = tokio::task::spawn_blocking(verify).await {
                            let _ = offers.send(offer).await;
                        }
                    }
                    drop(place);
                });
            }
        }
    }
}

async fn answer(handle: &Handle, query: Query, pending: PendingQuery) {
    // The bus's accounts may be behind the log.
    let answer = match may_query(&handle.0.state(), &handle.0.health().logins, &pending.key) {
        true => handle.query(query).await,
        false => Err(QueryError::Failed(
            format!(
                "the fleet has no operator with the key {}; it was removed or revoked",
                pending.key.fingerprint()
            )
            .into(),
        )),
    };
    match handle.0.health().is_listening {
        true => pending.answer(answer).await,
        false => pending.answer_in_doubt(answer).await,
    }
}

fn turn_away(publication: Publication) {
    let message = "too many releases are being published; try again".into();
    publication.answer(Answer { done: false, message });
}

/// Answers from the state, and passes each enrolment that the log lacks to the machine.
pub(crate) async fn serve_applicants(
    mut endpoint: EnrolmentEndpoint,
    handle: Handle,
    inputs: mpsc::Sender<Input>,
) {
    loop {
        let (request, responder) = endpoint.next().await;
        let host = responder.host.clone();
        let (progress, new) = enrolment_progress(&handle.0.state(), &host, request, handle.now());
        if let Some(enrolment) = new {
            let _ = inputs.try_send(Input::Enrolment(host, enrolment));
        }
        responder.answer(progress).await;
        tokio::task::yield_now().await;
    }
}
