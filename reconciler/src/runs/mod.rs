//! Answers the queries about runs and jobs, from the state and from the output that hosts send.

mod output;

use std::sync::{MutexGuard, PoisonError};

use nixfleet_bus::control::OutputFeed;
use nixfleet_planner::{RunsView, State};
use nixfleet_proto::{
    runs::view::{Cursor, News, RunQuery},
    time::Timestamp,
    view::QueryError,
};
use serde_json::value::RawValue;

pub(crate) use self::output::LiveOutput;
use crate::{
    Handle,
    handle::{Shared, json},
};

pub(crate) async fn listen(mut feed: OutputFeed, Handle(shared): Handle) {
    loop {
        let (host, chunk) = feed.next(|host| shared.state().has_tasks(host)).await;
        {
            let (state, now) = (shared.state(), Timestamp::now());
            shared.output().add(&RunsView::new(&state, now), host, chunk, now);
        }
        tokio::task::yield_now().await;
    }
}

impl Shared {
    fn output(&self) -> MutexGuard<'_, LiveOutput> {
        self.output.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn answer_runs(
        &self,
        state: &State,
        query: &RunQuery,
    ) -> Result<Box<RawValue>, QueryError> {
        let mut view = RunsView::new(state, self.now());
        match query {
            RunQuery::Actions => json(view.actions()),
            RunQuery::Preview { action, target } => {
                json(view.preview(action.as_ref(), target.as_ref())?)
            }
            RunQuery::PreviewReboot { target, pending } => {
                json(view.preview_reboot(target, *pending)?)
            }
            RunQuery::Runs => json(view.list(false)),
            RunQuery::Jobs => json(view.list(true)),
            RunQuery::Show(text) => {
                let mut detail = view.detail(view.find(text)?, 0)?;
                self.output().fill_in(&mut detail);
                json(detail)
            }
            RunQuery::News { id, after } => {
                let detail = view.detail(*id, after.log)?;
                let (output, heard) = self.output().since(*id, after.output);
                json(News {
                    detail,
                    output,
                    cursor: Cursor { log: state.sequence(), output: heard },
                })
            }
        }
    }
}
