//! One operator's conversation with the reconciler: queries, and signed commands.

use std::{cell::RefCell, process::ExitCode, time::Duration};

use anyhow::bail;
use nixfleet_bus::{BusError, Login, OperatorClient};
use nixfleet_proto::{
    Digest, Signed, Text, Version,
    command::{Action, Answer, Command},
    time::{self, Timestamp},
    view::{Query, QueryError},
};
use serde::{Serialize, de::DeserializeOwned};
use tokio::{
    sync::OnceCell,
    time::{Instant, sleep, timeout},
};

use crate::{
    connection::Options,
    exit::{TimedOut, Usage},
    identity::random_bytes,
    output,
};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
/// A bus that `up` has just started knows no key until the reconciler has read the log.
const ACCOUNTS_TIMEOUT: Duration = Duration::from_secs(30);
/// The wait for its answer, and the difference between two clocks.
const COMMAND_LIFETIME_SECONDS: i64 =
    ANSWER_TIMEOUT.as_secs() as i64 + time::CLOCK_TOLERANCE_SECONDS;

#[derive(clap::Args)]
pub struct Reason {
    /// Why, for the log and for whoever looks next
    #[arg(long, value_name = "TEXT")]
    pub reason: Option<String>,
}

pub struct Session {
    pub json: bool,
    login: Login,
    client: OnceCell<OperatorClient>,
    /// What keeps the reconciler from answering, while something does.
    outage: RefCell<Option<BusError>>,
}

impl Session {
    /// Connects on first use.
    pub fn new(options: &Options, json: bool) -> anyhow::Result<Self> {
        Ok(Self { json, login: options.login()?, client: OnceCell::new(), outage: None.into() })
    }

    /// Asks once.
    pub async fn ask<T: DeserializeOwned>(&self, query: Query) -> anyhow::Result<T> {
        Ok(self.try_ask(&query).await??)
    }

    /// Asks until the reconciler answers, through restarts of it and of the bus.
    pub async fn keep_asking<T: DeserializeOwned>(
        &self,
        query: Query,
    ) -> Result<Result<T, QueryError>, BusError> {
        self.persist(async || self.try_ask(&query).await).await
    }

    pub fn outage(&self) -> Option<BusError> {
        self.outage.borrow().clone()
    }

    /// Prints the answer to a query.
    pub async fn show<T: DeserializeOwned + Serialize>(
        &self,
        query: Query,
        render: impl FnOnce(&T) -> String,
    ) -> anyhow::Result<ExitCode> {
        self.print(&self.ask(query).await?, render)?;
        Ok(ExitCode::SUCCESS)
    }

    pub fn print<T: Serialize>(
        &self,
        value: &T,
        render: impl FnOnce(&T) -> String,
    ) -> anyhow::Result<()> {
        if self.json {
            return output::json(value);
        }
        outln!("{}", render(value).trim_end());
        Ok(())
    }

    /// Signs a command, and prints its result once the log holds that.
    pub async fn order(&self, action: Action, reason: Reason) -> anyhow::Result<ExitCode> {
        self.conclude(&action, &self.answer(action.clone(), reason).await?)
    }

    /// Signs a command, and gives its result once the log holds that.
    pub async fn answer(&self, action: Action, reason: Reason) -> anyhow::Result<Answer> {
        Ok(self.submit(action, reason).await?.1)
    }

    /// The same, with the command's nonce.
    pub async fn submit(&self, action: Action, reason: Reason) -> anyhow::Result<(Digest, Answer)> {
        let command = self.sign(action, reason)?;
        // With nobody to obey it now, a command is better refused than left to act later.
        self.ask::<Option<Answer>>(Query::Answer(command.nonce)).await?;
        let Ok(answer) = timeout(ANSWER_TIMEOUT, self.deliver(&command)).await else {
            bail!(TimedOut(format!(
                "`{}` has no result after {}s. It may still take effect, until {:.0}; check with \
                 `nixfleet status`",
                command.action,
                ANSWER_TIMEOUT.as_secs(),
                command.expires_at
            )));
        };
        Ok((command.nonce, answer?))
    }

    /// Prints a result, and fails if it is a refusal.
    pub fn conclude(&self, action: &Action, answer: &Answer) -> anyhow::Result<ExitCode> {
        if answer.done || self.json {
            self.print(answer, |answer| answer.message.to_string())?;
        }
        if !answer.done {
            bail!("`{action}` was refused: {}", answer.message);
        }
        Ok(ExitCode::SUCCESS)
    }

    fn sign(&self, action: Action, Reason { reason }: Reason) -> anyhow::Result<Signed<Command>> {
        if reason.as_ref().is_some_and(|reason| reason.len() > Text::MAX_BYTES) {
            bail!(Usage(format!("shorten --reason to {} bytes", Text::MAX_BYTES)));
        }
        let command = Command {
            version: Version,
            fleet: self.login.fleet().clone(),
            key: self.login.identity().public(),
            nonce: Digest::from_bytes(random_bytes()?),
            expires_at: time::after(Timestamp::now(), COMMAND_LIFETIME_SECONDS),
            action,
            reason: reason.filter(|reason| !reason.trim().is_empty()).map(Text::new),
        };
        Ok(self.login.sign(command)?)
    }

    async fn deliver(&self, command: &Signed<Command>) -> anyhow::Result<Answer> {
        // Its nonce makes it safe to store twice.
        self.persist(async || self.client().await?.store_command(command).await).await?;
        let pace = Pace::start();
        loop {
            if let Some(answer) = self.keep_asking(Query::Answer(command.nonce)).await?? {
                return Ok(answer);
            }
            pace.pause().await;
        }
    }

    async fn client(&self) -> Result<&OperatorClient, BusError> {
        self.client.get_or_try_init(|| OperatorClient::connect(self.login.clone())).await
    }

    async fn try_ask<T: DeserializeOwned>(
        &self,
        query: &Query,
    ) -> Result<Result<T, QueryError>, BusError> {
        self.client().await?.query(query).await
    }

    async fn persist<T>(
        &self,
        attempt: impl AsyncFn() -> Result<T, BusError>,
    ) -> Result<T, BusError> {
        let (pace, mut unknown_since) = (Pace::start(), None);
        let mut may_pass = |error: &BusError| match error {
            BusError::UnknownKey { .. } => {
                unknown_since.get_or_insert_with(Instant::now).elapsed() < ACCOUNTS_TIMEOUT
            }
            other => other.is_transient(),
        };
        loop {
            match attempt().await {
                Err(error) if may_pass(&error) => {
                    if self.outage.replace(Some(error.clone())).is_none() {
                        errln!("Trying again: {error}");
                    }
                }
                result => {
                    self.outage.take();
                    return result;
                }
            }
            pace.pause().await;
        }
    }
}

/// Pauses between polls: short at first, and a second in a long wait.
pub struct Pace(Instant);

impl Pace {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub async fn pause(&self) {
        let share = self.0.elapsed() / 20;
        sleep(share.clamp(Duration::from_millis(50), Duration::from_secs(1))).await;
    }
}
