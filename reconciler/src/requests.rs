//! Answers queries, and verifies what is published.
//!
//! Every reconciler gets each request. A standby leaves it to the leader, whose answer is never
//! behind, and takes it up only if the leader soon turns out to be gone.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use nixfleet_bus::control::{Desk, Lease, Publication, Question, Request};
use nixfleet_proto::{command::Answer, view::Query};
use tokio::{
    sync::{Semaphore, mpsc},
    time::timeout,
};

use crate::{
    Handle,
    supply::{Offer, Verifier},
};

pub(crate) const PUBLICATIONS_AT_ONCE: usize = 8;
const QUERIES_HELD: usize = 256;
const QUERY_HOLD: Duration = Duration::from_secs(2);
const PUBLICATION_HOLD: Duration = Duration::from_secs(5);

/// Queries are answered one at a time, so that they cannot crowd out the tick.
pub(crate) async fn serve(
    mut desk: Desk,
    lease: Lease,
    handle: Handle,
    verifier: Verifier,
    offers: mpsc::Sender<Offer>,
) {
    let [queries, publications] =
        [QUERIES_HELD, PUBLICATIONS_AT_ONCE].map(|places| Arc::new(Semaphore::new(places)));
    let leads = |lease: &Lease| lease.term().is_some();
    loop {
        match desk.next().await {
            Request::Query(query, question) if lease.is_unrivalled() => {
                answer(&handle, query, question).await;
            }
            Request::Query(query, question) => {
                let Ok(place) = queries.clone().try_acquire_owned() else { continue };
                let (lease, handle) = (lease.clone(), handle.clone());
                tokio::spawn(async move {
                    if timeout(QUERY_HOLD, lease.until(Lease::is_unrivalled)).await.is_ok() {
                        answer(&handle, query, question).await;
                    }
                    drop(place);
                });
            }
            Request::Publish(bundle, publication) => {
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

async fn answer(handle: &Handle, query: Query, question: Question) {
    let answer = handle.query(query).await;
    match handle.0.listening.load(Ordering::Relaxed) {
        true => question.answer(answer).await,
        false => question.answer_in_doubt(answer).await,
    }
}

fn turn_away(publication: Publication) {
    let message = "too many releases are being published; try again".into();
    publication.answer(Answer { done: false, message });
}
