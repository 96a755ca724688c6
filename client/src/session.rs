//! One operator's conversation with the reconciler: queries, and signed commands.

use std::{cell::RefCell, time::Duration};

use anyhow::bail;
use nixfleet_bus::{BusError, Login, OperatorClient};
use nixfleet_proto::{
    Digest, FleetName, Signed, Text, Version,
    command::{Action, Answer, Command},
    time::{self, Timestamp},
    view::{Query, QueryError},
};
use serde::de::DeserializeOwned;
use tokio::{
    sync::OnceCell,
    time::{Instant, sleep, timeout},
};

use crate::{TimedOut, Usage, keys::random_bytes};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(60);
/// A bus that `up` has just started knows no key until the reconciler has read the log.
const ACCOUNTS_TIMEOUT: Duration = Duration::from_secs(30);
/// The wait for its answer, and the difference between two clocks.
const COMMAND_LIFETIME_SECONDS: i64 =
    ANSWER_TIMEOUT.as_secs() as i64 + time::CLOCK_TOLERANCE_SECONDS;

pub struct Session {
    login: Login,
    client: OnceCell<OperatorClient>,
    /// What keeps the reconciler from answering, while something does.
    outage: RefCell<Option<BusError>>,
    on_retry: fn(&BusError),
}

impl Session {
    /// Connects on first use. `on_retry` is told the first error of each outage that is waited out.
    pub fn new(login: Login, on_retry: fn(&BusError)) -> Self {
        Self { login, client: OnceCell::new(), outage: None.into(), on_retry }
    }

    pub(crate) fn fleet(&self) -> &FleetName {
        self.login.fleet()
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
        let ask = async || match self.try_ask(&query).await? {
            Err(QueryError::Busy(detail)) => {
                Err(BusError::Failed { action: "ask yet".into(), detail })
            }
            answer => Ok(answer),
        };
        self.retry(ask).await
    }

    pub fn outage(&self) -> Option<BusError> {
        self.outage.borrow().clone()
    }

    /// Signs a command, and returns its nonce and its result once the log holds that.
    pub async fn submit(
        &self,
        action: Action,
        reason: Option<String>,
    ) -> anyhow::Result<(Digest, Answer)> {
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

    fn sign(&self, action: Action, reason: Option<String>) -> anyhow::Result<Signed<Command>> {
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
        self.retry(async || self.client().await?.store_command(command).await).await?;
        let interval = PollInterval::start();
        loop {
            if let Some(answer) = self.keep_asking(Query::Answer(command.nonce)).await?? {
                return Ok(answer);
            }
            interval.pause().await;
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

    async fn retry<T>(
        &self,
        attempt: impl AsyncFn() -> Result<T, BusError>,
    ) -> Result<T, BusError> {
        let (interval, mut unknown_since) = (PollInterval::start(), None);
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
                        (self.on_retry)(&error);
                    }
                }
                result => {
                    self.outage.take();
                    return result;
                }
            }
            interval.pause().await;
        }
    }
}

/// Pauses between polls: short at first, and a second in a long wait.
pub struct PollInterval(Instant);

impl PollInterval {
    pub fn start() -> Self {
        Self(Instant::now())
    }

    pub async fn pause(&self) {
        let share = self.0.elapsed() / 20;
        sleep(share.clamp(Duration::from_millis(50), Duration::from_secs(1))).await;
    }
}
