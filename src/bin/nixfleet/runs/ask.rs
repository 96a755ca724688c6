//! Builds, signs and submits the request for a run or a job, and returns its ID.

use std::collections::BTreeMap;

use anyhow::{Context, bail, ensure};
use nixfleet_proto::{
    command::Action,
    log::TaskBlocker,
    runs::{
        ActionName, ArgName, OnError, Recipe, Request, Roster, RunId, Target, Terms,
        view::{Preview, RunDetail, RunQuery, Skipped},
    },
    view::Query,
};

use crate::{
    exit::Usage,
    operator::{Reason, Session},
    values,
};

/// What runs and jobs both ask for.
#[derive(clap::Args)]
pub struct What {
    /// An action of the fleet file; `nixfleet run actions` lists them
    #[arg(required = true)]
    pub action: Option<ActionName>,
    /// Which hosts, such as `all`, `host:web-01`, `group:G`, `pool:P` or 'tags=web no-tag=canary'
    /// [default: the only host that is online]
    #[arg(long, short, value_name = "TERMS")]
    pub target: Option<Target>,
    /// A value for one of the action's arguments. Give it for each
    #[arg(long = "arg", value_name = "NAME=VALUE", value_parser = argument)]
    pub args: Vec<(ArgName, String)>,
    #[command(flatten)]
    pub reason: Reason,
}

#[derive(clap::Args)]
pub struct Id {
    /// Its ID, or a unique prefix of that
    #[arg(value_name = "ID", value_parser = id_prefix)]
    pub text: String,
}

/// A run or a job that the log holds.
pub struct Opened {
    pub id: RunId,
    pub message: String,
    /// The hosts that match, but that the action is not signed for.
    pub excluded: Vec<Skipped>,
}

fn argument(text: &str) -> anyhow::Result<(ArgName, String)> {
    let (name, value) = text.split_once('=').context("write it as NAME=VALUE")?;
    let most = Recipe::MAX_ARG_BYTES;
    ensure!(value.len() <= most, "a value has at most {most} bytes");
    Ok((name.parse()?, value.to_owned()))
}

/// An unset variable in a script must not match any run.
pub fn id_prefix(text: &str) -> Result<String, &'static str> {
    let is_prefix =
        (1..=12).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    is_prefix
        .then(|| text.to_ascii_lowercase())
        .ok_or("give up to 12 hex digits, as `list` shows them")
}

pub fn deadline(text: &str) -> Result<u32, String> {
    values::seconds_up_to(text, Request::MAX_DEADLINE_SECONDS)
}

pub async fn preview(
    session: &Session,
    action: Option<ActionName>,
    target: Option<Target>,
) -> anyhow::Result<Preview> {
    session.ask(Query::Runs(RunQuery::Preview { action, target })).await
}

pub async fn detail(session: &Session, id: &str) -> anyhow::Result<RunDetail> {
    session.ask(Query::Runs(RunQuery::Show(id.to_owned()))).await
}

pub fn excluded(preview: &Preview) -> Vec<Skipped> {
    let reason = nixfleet_proto::Text::new(TaskBlocker::NotAllowed);
    preview
        .excluded
        .iter()
        .map(|name| Skipped { name: name.clone(), reason: reason.clone() })
        .collect()
}

/// `terms` is given the failure policy that suits the action.
pub async fn open(
    session: &Session,
    What { action, target, args: given, reason }: What,
    deadline_seconds: u32,
    terms: impl FnOnce(OnError) -> Terms,
) -> anyhow::Result<Opened> {
    let action = action.ok_or_else(|| Usage("name an action".into()))?;
    let mut args = BTreeMap::new();
    for (name, value) in given {
        if args.insert(name.clone(), value).is_some() {
            bail!(Usage(format!("`--arg {name}` is given twice; keep one")));
        }
    }
    let found = preview(session, Some(action.clone()), target.clone()).await?;
    let target = target.unwrap_or_else(|| found.target.clone());
    // If the target names one host, sign for that host only, whatever the reconciler answers.
    let names = found.hosts.iter().map(|host| host.name.clone());
    let names = names.filter(|name| target.only_host().is_none_or(|only| only == name));
    let is_mutating = found.action.as_ref().is_none_or(|action| action.mutating);
    let request = Request {
        hosts: Roster::new(names.collect()).set(),
        terms: terms(if is_mutating { OnError::FailFast } else { OnError::Continue }),
        action,
        args,
        target,
        deadline_seconds,
        reboot: None,
    };
    submit(session, request, reason, excluded(&found)).await
}

pub async fn submit(
    session: &Session,
    request: Request,
    reason: Reason,
    excluded: Vec<Skipped>,
) -> anyhow::Result<Opened> {
    let (nonce, answer) = session.submit(Action::Run(Box::new(request)), reason.reason).await?;
    ensure!(answer.done, "it was refused: {}", answer.message);
    Ok(Opened { id: RunId::of(nonce), message: answer.message.to_string(), excluded })
}

/// The command that cancels a run or a job.
pub async fn cancel(session: &Session, id: &str) -> anyhow::Result<Action> {
    let summary = detail(session, id).await?.summary;
    Ok(if summary.job.is_some() {
        Action::CancelJob(summary.id)
    } else {
        Action::CancelRun(summary.id)
    })
}
