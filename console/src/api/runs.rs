//! Runs and jobs.

use axum::extract::State;
use nixfleet_proto::{
    HostName,
    runs::{
        Piece, Printed, Stream,
        view::{RunDetail, RunQuery, RunSummary, Skipped, TaskStatus, TaskView},
    },
    view::{Query, QueryError},
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Api,
    reply::{PathParam, QueryParams, Reply, json},
};

const LAST_LINES: usize = 5;
const LAST_BYTES: usize = 600;

pub(super) async fn runs(State(api): State<Api>) -> Reply {
    api.answer(Query::Runs(RunQuery::Runs)).await
}

pub(super) async fn jobs(State(api): State<Api>) -> Reply {
    api.answer(Query::Runs(RunQuery::Jobs)).await
}

pub(super) async fn show(State(api): State<Api>, PathParam(id): PathParam) -> Reply {
    api.answer(Query::Runs(RunQuery::Show(id))).await
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Filter {
    /// Only this host, with all that is kept of its output.
    host: Option<HostName>,
    /// Part of a host's name, of its reason or of its output, in any case.
    q: Option<String>,
    /// How many matching hosts to pass over.
    offset: Option<u32>,
    /// The most to return; all of them if it is not given.
    limit: Option<u32>,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct Grid {
    #[serde(flatten)]
    summary: RunSummary,
    /// How many match, on all pages.
    matches: usize,
    /// A run's hosts: those that failed first, and the skipped last. Or a job's attempts, in order.
    hosts: Vec<TaskView>,
}

pub(super) async fn grid(
    State(api): State<Api>,
    PathParam(id): PathParam,
    QueryParams(filter): QueryParams<Filter>,
) -> Reply {
    let reconciler = api.reconciler.clone();
    let grid = api.in_turn(async move {
        let answer = reconciler.query(Query::Runs(RunQuery::Show(id))).await?;
        let arrange = move || {
            let RunDetail { summary, hosts, skipped } = serde_json::from_str(answer.get()).ok()?;
            let all = hosts.into_iter().chain(skipped.into_iter().map(passed_over));
            let (matches, hosts) = filter.page(all.collect(), summary.job.is_none());
            Some(Grid { summary, matches, hosts })
        };
        let grid = tokio::task::spawn_blocking(arrange).await.ok().flatten();
        grid.ok_or(QueryError::Failed("the answer was lost; try again".into()))
    });
    json(grid.await?).await
}

impl Filter {
    fn page(&self, mut tasks: Vec<TaskView>, by_urgency: bool) -> (usize, Vec<TaskView>) {
        let text = self.q.as_deref().map(|text| text.trim().to_lowercase());
        tasks.retain(|task| {
            let reason = task.reason.as_ref().map_or("", |reason| reason.as_str());
            let words = [task.name.as_str(), reason, &task.stdout, &task.stderr];
            let mentions = |text| words.iter().any(|word| word.to_lowercase().contains(text));
            self.host.as_ref().is_none_or(|host| task.name == *host)
                && text.as_deref().is_none_or(mentions)
        });
        if by_urgency {
            tasks.sort_by_key(|task| urgency(task.status));
        }
        let (offset, limit) = (self.offset.unwrap_or(0), self.limit.unwrap_or(u32::MAX));
        let matches = tasks.len();
        let mut page: Vec<_> =
            tasks.into_iter().skip(offset as usize).take(limit as usize).collect();
        for task in page.iter_mut().filter(|_| self.host.is_none()) {
            for stream in [Stream::Stdout, Stream::Stderr] {
                task.set_piece(stream, last_lines(&task.piece(stream)));
            }
        }
        (matches, page)
    }
}

fn urgency(status: TaskStatus) -> u8 {
    match status {
        _ if status.is_failure() => 0,
        _ if status.is_active() => 1,
        TaskStatus::Skipped => 4,
        TaskStatus::Waiting => 3,
        _ => 2,
    }
}

fn last_lines(piece: &Piece) -> Piece {
    let lines = piece.text.split_inclusive('\n').rev().take(LAST_LINES);
    piece.tail(lines.map(str::len).sum::<usize>().min(LAST_BYTES))
}

fn passed_over(Skipped { name, reason }: Skipped) -> TaskView {
    TaskView {
        name,
        attempt: 0,
        status: TaskStatus::Skipped,
        exit_code: None,
        reason: Some(reason),
        assigned_at: None,
        ended_at: None,
        stdout: Printed::default(),
        stderr: Printed::default(),
        stdout_omitted: 0,
        stderr_omitted: 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_leads_with_failures_and_holds_only_last_lines_unless_a_host_is_named() {
        let task = |number: usize| TaskView {
            status: if number == 7000 { TaskStatus::Lost } else { TaskStatus::Ok },
            stdout: format!("first of {number}\n2\n3\n4\n5\n6\n").into(),
            stderr: "é".repeat(1000).into(),
            ..passed_over(Skipped {
                name: format!("h{number}").parse().unwrap(),
                reason: "".into(),
            })
        };
        let page = |filter: Filter| filter.page((0..10_000).map(task).collect(), true);

        let (matches, first) = page(Filter { limit: Some(2), ..Filter::default() });
        assert_eq!(
            (matches, first[0].name.as_str(), first[1].name.as_str()),
            (10_000, "h7000", "h0")
        );
        assert_eq!((&*first[1].stdout, first[1].stdout_omitted), ("2\n3\n4\n5\n6\n", 11));
        assert_eq!(first[1].stderr.len(), LAST_BYTES);
        assert_eq!(page(Filter { q: Some("OF 999".into()), ..Filter::default() }).0, 11);
        assert_eq!(page(Filter { host: "h5".parse().ok(), ..Filter::default() }).1, [task(5)]);
    }
}
