//! Pages of events, and the timeline that is drawn from them.

use axum::{
    extract::{RawQuery, State},
    http::header,
    response::IntoResponse,
};
use nixfleet_proto::{
    HostName, HostState, RolloutId,
    time::{Instant, Timestamp},
    view::{Event, EventKind},
};
use nixfleet_reconciler::{EventFilter, Handle};
use schemars::JsonSchema;
use serde::{
    Deserialize, Serialize,
    de::value::{Error, StrDeserializer},
};

use super::{
    Api,
    reply::{PathParam, Problem, QueryParams, Reply, json},
};

pub(super) const LINK_MEANS: &str = r#"On a full page, the next one: `<?after=7>; rel="next"`"#;
const LONGEST_TEXT: usize = 256;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Filter {
    /// Only events that name this host.
    host: Option<HostName>,
    /// Only events of these kinds, with commas between them.
    kind: Option<String>,
    /// Part of the reason, the transition or a host's name. It needs a rollout or a host.
    #[schemars(length(max = LONGEST_TEXT))]
    q: Option<String>,
    /// Only events whose `seq` is above this.
    after: Option<u64>,
    /// Only events whose `seq` is below this.
    before: Option<u64>,
    /// Which come first; the oldest if it is not given.
    order: Option<Order>,
    /// The most to return; 1000 if it is not given.
    #[schemars(range(min = 1, max = Handle::MAX_EVENTS))]
    limit: Option<u32>,
}

#[derive(PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Order {
    Oldest,
    Newest,
}

impl Filter {
    fn within(self, rollout: Option<RolloutId>) -> Result<EventFilter, Problem> {
        let limit = self.limit.unwrap_or(1000);
        if !(1..=Handle::MAX_EVENTS).contains(&limit) {
            let most = Handle::MAX_EVENTS;
            return Err(Problem::bad_request(format_args!("give a limit from 1 to {most}")));
        }
        let text = self.q.filter(|text| !text.is_empty());
        if text.as_ref().is_some_and(|text| text.chars().count() > LONGEST_TEXT) {
            return Err(Problem::bad_request(format_args!("q is over {LONGEST_TEXT} characters")));
        }
        if text.is_some() && rollout.is_none() && self.host.is_none() {
            return Err(Problem::bad_request("q searches one rollout or one host; give a host"));
        }
        let mut kinds = Vec::new();
        for name in self.kind.iter().flat_map(|list| list.split_terminator(',')) {
            let kind = kind_named(name.trim())?;
            kinds.extend((!kinds.contains(&kind)).then_some(kind));
        }
        Ok(EventFilter {
            rollout,
            host: self.host,
            kinds,
            text,
            moves_of_attempt: None,
            after: self.after.unwrap_or(0),
            before: self.before,
            newest_first: self.order == Some(Order::Newest),
            limit,
        })
    }
}

pub(super) async fn of_fleet(
    State(api): State<Api>,
    QueryParams(filter): QueryParams<Filter>,
    RawQuery(query): RawQuery,
) -> Reply {
    page(&api, filter.within(None)?, query).await
}

pub(super) async fn of_rollout(
    State(api): State<Api>,
    PathParam(id): PathParam,
    QueryParams(filter): QueryParams<Filter>,
    RawQuery(query): RawQuery,
) -> Reply {
    let id = api.view(move |view, _| view.resolve(&id)).await?.id;
    page(&api, filter.within(Some(id))?, query).await
}

async fn page(api: &Api, filter: EventFilter, query: Option<String>) -> Reply {
    let (limit, bound) = (filter.limit, if filter.newest_first { "before=" } else { "after=" });
    let events = find(api, filter).await?;
    let next = events.last().filter(|_| events.len() == limit as usize).map(|last| {
        let pairs = query.iter().flat_map(|query| query.split_terminator('&'));
        let kept = pairs.filter(|pair| !pair.starts_with(bound));
        let kept: String = kept.flat_map(|pair| [pair, "&"]).collect();
        [(header::LINK, format!(r#"<?{kept}{bound}{}>; rel="next""#, last.seq))]
    });
    Ok((next, json(events).await?).into_response())
}

async fn find(api: &Api, filter: EventFilter) -> Result<Vec<Event>, Problem> {
    let reconciler = api.reconciler.clone();
    api.in_turn(async move { reconciler.events(filter).await }).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Since {
    /// Only moves whose `seq` is above this.
    after: Option<u64>,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct Timeline {
    id: RolloutId,
    attempt: u32,
    /// Oldest first.
    moves: Vec<Move>,
    /// Whether to ask again, after the last of these.
    more: bool,
}

/// A host came to a state.
#[derive(Serialize, JsonSchema)]
struct Move {
    seq: u64,
    #[schemars(with = "Instant")]
    ts: Timestamp,
    host: HostName,
    state: HostState,
}

pub(super) async fn timeline(
    State(api): State<Api>,
    PathParam(id): PathParam,
    QueryParams(Since { after }): QueryParams<Since>,
) -> Reply {
    let resolved = api.view(move |view, _| view.resolve(&id)).await?;
    let attempt = resolved.rollout.map_or(1, |rollout| rollout.attempt);
    let filter = EventFilter {
        rollout: Some(resolved.id.clone()),
        moves_of_attempt: Some(attempt),
        after: after.unwrap_or(0),
        limit: Handle::MAX_EVENTS,
        ..EventFilter::default()
    };
    let events = find(&api, filter).await?;
    let more = events.len() == Handle::MAX_EVENTS as usize;
    let moves = events.into_iter().filter_map(|event| {
        let state = event.to?.of_host()?;
        Some(Move { seq: event.seq, ts: event.ts, host: event.host?, state })
    });
    json(Timeline { id: resolved.id, attempt, moves: moves.collect(), more }).await
}

fn kind_named(name: &str) -> Result<EventKind, Problem> {
    let kind = EventKind::deserialize(StrDeserializer::<Error>::new(name)).ok();
    kind.filter(|kind| *kind != EventKind::Unknown).ok_or_else(|| {
        Problem::bad_request(format_args!(
            "kind: there is no {name:?}; give one such as `host` or `alert`, as EventKind in \
             /v1/openapi.json lists them"
        ))
    })
}
