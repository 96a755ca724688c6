//! The read-only API under `/v1`. One table gives both the routes and their OpenAPI document.

mod changes;
mod events;
mod hosts;
mod openapi;
mod reply;
mod rollouts;
mod runs;

use std::sync::Arc;

use axum::{Router, extract::State, routing::get};
use nixfleet_planner::View;
use nixfleet_proto::{
    runs::view::{RunDetail, RunSummary},
    view::{
        AlertView, Event, HostDetail, HostSummary, Query, QueryError, Resolved, RolloutDetail,
        RolloutSummary, Status, Why,
    },
};
use nixfleet_reconciler::Handle;
use tokio::sync::{Mutex, Semaphore, SemaphorePermit};

use self::openapi::Route;
pub(crate) use self::reply::{Problem, Reply};

/// The most concurrent readers. Others wait, so that HTTP requests cannot starve the tick.
const READERS: usize = 2;
/// The most requests that may be reading or waiting to read. More are refused at once.
const REQUESTS: usize = 256;
const STREAMS: usize = 256;

#[derive(Clone)]
pub(crate) struct Api {
    pub reconciler: Handle,
    readers: Arc<Semaphore>,
    requests: Arc<Semaphore>,
    streams: Arc<Semaphore>,
    last_signed: Arc<Mutex<Option<rollouts::SignedManifest>>>,
}

fn table() -> Vec<Route> {
    vec![
        Route::new("/v1/status", "status", get(status))
            .json::<Status>("The fleet at a glance, as `nixfleet status` prints it"),
        Route::new("/v1/alerts", "listAlerts", get(alerts))
            .json::<Vec<AlertView>>("All that needs a person, the most urgent first"),
        Route::new("/v1/hosts", "listHosts", get(hosts::list))
            .json::<Vec<HostSummary>>("The hosts, by name")
            .query::<hosts::Filter>()
            .header("X-Total-Count", "How many hosts match, on all pages"),
        Route::new("/v1/hosts/{name}", "showHost", get(hosts::show))
            .json::<HostDetail>("One host, with its probes"),
        Route::new("/v1/hosts/{name}/why", "why", get(hosts::why))
            .json::<Why>("Why a host has, or has not, upgraded"),
        Route::new("/v1/rollouts", "listRollouts", get(rollouts::list))
            .json::<Vec<RolloutSummary>>("Every attempt of every rollout, oldest first"),
        Route::new("/v1/rollouts/{id}", "manifest", get(rollouts::manifest))
            .bytes("application/json", "The signed manifest, byte for byte")
            .header(rollouts::RELEASE_HEADER, rollouts::RELEASE_HEADER_MEANS),
        Route::new("/v1/rollouts/{id}/sig", "signature", get(rollouts::signature))
            .bytes("application/octet-stream", "The manifest's signature: 64 raw bytes")
            .header(rollouts::RELEASE_HEADER, rollouts::RELEASE_HEADER_MEANS),
        Route::new("/v1/rollouts/{id}/state", "showRollout", get(rollouts::state))
            .json::<RolloutDetail>("The latest attempt, with each of its hosts"),
        Route::new("/v1/rollouts/{id}/summary", "summariseRollout", get(rollouts::summary))
            .json::<Resolved>("The latest attempt without its hosts, or why it has yet to open"),
        Route::new("/v1/rollouts/{id}/events", "listRolloutEvents", get(events::of_rollout))
            .json::<Vec<Event>>("A page of the events of all attempts")
            .query::<events::Filter>()
            .header("Link", events::LINK_MEANS),
        Route::new("/v1/rollouts/{id}/timeline", "timeline", get(events::timeline))
            .json::<events::Timeline>("When each host of the latest attempt changed its state")
            .query::<events::Since>(),
        Route::new("/v1/runs", "listRuns", get(runs::runs))
            .json::<Vec<RunSummary>>("The runs, oldest first"),
        Route::new("/v1/jobs", "listJobs", get(runs::jobs))
            .json::<Vec<RunSummary>>("The jobs, oldest first"),
        Route::new("/v1/runs/{run}", "showRun", get(runs::show))
            .json::<RunDetail>("A run or a job, with each host's result and output"),
        Route::new("/v1/runs/{run}/grid", "runGrid", get(runs::grid))
            .json::<runs::Grid>("A page of its hosts, with the last lines of their output")
            .query::<runs::Filter>(),
        Route::new("/v1/events", "listEvents", get(events::of_fleet))
            .json::<Vec<Event>>("A page of the events of the whole fleet")
            .query::<events::Filter>()
            .header("Link", events::LINK_MEANS),
        Route::new("/v1/changes", "changes", get(changes::stream))
            .bytes("text/event-stream", changes::MEANS),
    ]
}

pub(crate) fn routes() -> Router<Api> {
    let table = table();
    let document = axum::Json(openapi::document(&table));
    let start = Router::new().route("/v1/openapi.json", get(document));
    table.into_iter().fold(start, |router, route| router.route(route.path, route.handler))
}

impl Api {
    pub fn new(reconciler: Handle) -> Self {
        let places = |count| Arc::new(Semaphore::new(count));
        Self {
            reconciler,
            readers: places(READERS),
            requests: places(REQUESTS),
            streams: places(STREAMS),
            last_signed: Arc::default(),
        }
    }

    /// Reads once it is this request's turn. The turn lasts until the read has ended, even if
    /// the client has gone by then.
    async fn in_turn<T: Send + 'static>(
        &self,
        read: impl Future<Output = Result<T, QueryError>> + Send + 'static,
    ) -> Result<T, Problem> {
        let _waiting = self.join_queue()?;
        let turn = self.readers.clone().acquire_owned().await;
        let read = tokio::spawn(async move { (read.await, turn).0 });
        Ok(read.await.map_err(|error| QueryError::Failed(error.to_string().into()))??)
    }

    fn join_queue(&self) -> Result<SemaphorePermit<'_>, Problem> {
        self.requests.try_acquire().map_err(|_| Problem::busy("too many requests are waiting"))
    }

    /// Answers a query with the same JSON that the CLI prints.
    async fn answer(&self, query: Query) -> Reply {
        let reconciler = self.reconciler.clone();
        let answer = self.in_turn(async move { reconciler.query(query).await }).await?;
        Ok(reply::written(Box::<str>::from(answer).into_string().into_bytes()))
    }

    pub async fn view<T: Send + 'static>(
        &self,
        look: impl FnOnce(&View, &nixfleet_planner::State) -> Result<T, QueryError> + Send + 'static,
    ) -> Result<T, Problem> {
        let reconciler = self.reconciler.clone();
        self.in_turn(async move {
            let now = reconciler.now();
            reconciler.read(move |state| look(&View::new(state, now), state)).await
        })
        .await
    }
}

async fn status(State(api): State<Api>) -> Reply {
    api.answer(Query::Status).await
}

async fn alerts(State(api): State<Api>) -> Reply {
    api.answer(Query::Alerts).await
}
