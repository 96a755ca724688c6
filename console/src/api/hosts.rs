//! The hosts.

use axum::{extract::State, response::IntoResponse};
use nixfleet_proto::{
    ChannelName, HostState,
    plan::Release,
    view::{HostSummary, Query},
};
use schemars::JsonSchema;
use serde::Deserialize;

use super::{
    Api,
    reply::{PathParam, QueryParams, Reply, json},
};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Filter {
    /// Part of a host's name, of one of its tags or of its closure, in any case.
    q: Option<String>,
    channel: Option<ChannelName>,
    state: Option<HostState>,
    online: Option<bool>,
    held: Option<bool>,
    #[serde(rename = "rebootPending")]
    reboot_pending: Option<bool>,
    /// How many matching hosts to pass over.
    offset: Option<u32>,
    /// The most to return; all of them if it is not given.
    limit: Option<u32>,
}

impl Filter {
    /// `text` is `q` in lower case.
    fn admits(&self, host: &HostSummary, text: Option<&str>, release: Option<&Release>) -> bool {
        let mentions = |text| {
            let listed = release.into_iter().filter_map(|release| release.hosts.get(&host.name));
            let tags = listed.flat_map(|listed| &listed.tags).map(String::as_str);
            let closure = host.closure.as_ref().map(|closure| closure.as_str());
            let mut words = [host.name.as_str()].into_iter().chain(closure).chain(tags);
            words.any(|word| word.to_lowercase().contains(text))
        };
        self.channel.as_ref().is_none_or(|channel| host.channel == *channel)
            && self.state.is_none_or(|state| host.state == state)
            && self.online.is_none_or(|online| host.online == online)
            && self.held.is_none_or(|held| host.held == held)
            && self.reboot_pending.is_none_or(|pending| host.reboot_pending == pending)
            && text.is_none_or(mentions)
    }
}

pub(super) async fn list(
    State(api): State<Api>,
    QueryParams(filter): QueryParams<Filter>,
) -> Reply {
    let (offset, limit) = (filter.offset.unwrap_or(0), filter.limit.unwrap_or(u32::MAX));
    let matching = api.view(move |view, state| {
        let text = filter.q.as_deref().map(|text| text.trim().to_lowercase());
        let (mut hosts, release) = (view.hosts(), state.release().map(|release| &**release));
        hosts.retain(|host| filter.admits(host, text.as_deref(), release));
        Ok(hosts)
    });
    let hosts = matching.await?;
    let total = [("X-Total-Count", hosts.len().to_string())];
    let page: Vec<_> = hosts.into_iter().skip(offset as usize).take(limit as usize).collect();
    Ok((total, json(page).await?).into_response())
}

pub(super) async fn show(State(api): State<Api>, PathParam(name): PathParam) -> Reply {
    api.answer(Query::Host(name.parse()?)).await
}

pub(super) async fn why(State(api): State<Api>, PathParam(name): PathParam) -> Reply {
    api.answer(Query::Why(name.parse()?)).await
}
