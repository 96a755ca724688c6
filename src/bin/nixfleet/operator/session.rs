//! A session with the reconciler that prints its answers.

use std::{ops::Deref, process::ExitCode};

use anyhow::bail;
pub use nixfleet_client::PollInterval;
use nixfleet_proto::{
    command::{Action, Answer},
    view::Query,
};
use serde::{Serialize, de::DeserializeOwned};

use crate::{connection::Options, output};

#[derive(clap::Args)]
pub struct Reason {
    /// Why, for the log and for whoever looks next
    #[arg(long, value_name = "TEXT")]
    pub reason: Option<String>,
}

pub struct Session {
    pub json: bool,
    client: nixfleet_client::Session,
}

impl Deref for Session {
    type Target = nixfleet_client::Session;

    fn deref(&self) -> &Self::Target {
        &self.client
    }
}

impl Session {
    pub fn new(options: &Options, json: bool) -> anyhow::Result<Self> {
        let on_retry = |error: &_| errln!("Trying again: {error}");
        Ok(Self { json, client: nixfleet_client::Session::new(options.login()?, on_retry) })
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
        Ok(self.submit(action, reason.reason).await?.1)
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
}
