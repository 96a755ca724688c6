//! Gives the bus its accounts: those of the local server, or a file that the user's servers read.
//!
//! A reload may take seconds or hang, so it runs beside the tick.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use nixfleet_bus::{
    Accounts,
    server::{AccountsFile, LocalServer},
};
use nixfleet_proto::{SshKey, Text, access::Logins};
use tokio::{sync::mpsc, time::timeout};

use crate::{Config, Handle, Input};

const OVERWRITE_CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct AccountsWriter {
    server: Option<Arc<LocalServer>>,
    file: Option<AccountsFile>,
    own_key: SshKey,
    /// When this reconciler last wrote the file, unless another has since.
    written: Option<SystemTime>,
}

impl AccountsWriter {
    pub fn new(config: &Config, server: Option<Arc<LocalServer>>) -> Self {
        let (file, own_key) = (config.accounts_file.clone(), config.login.identity().public());
        Self { server, file, own_key, written: None }
    }

    pub async fn run(
        mut self,
        mut wanted: mpsc::Receiver<Box<Logins>>,
        handle: Handle,
        inputs: mpsc::Sender<Input>,
    ) {
        loop {
            let input = match timeout(OVERWRITE_CHECK_INTERVAL, wanted.recv()).await {
                Ok(Some(logins)) => self.apply(&logins).await,
                Ok(None) => return,
                Err(_) if handle.leads() && self.has_been_overwritten() => Input::LoginsOverwritten,
                Err(_) => continue,
            };
            let _ = inputs.send(input).await;
        }
    }

    /// `bus config` also writes the file, and knows nothing of enrolments or of revoked keys.
    fn has_been_overwritten(&mut self) -> bool {
        let Some(file) = &self.file else { return false };
        self.written.take_if(|written| file.modified() != Some(*written)).is_some()
    }

    async fn apply(&mut self, logins: &Logins) -> Input {
        let accounts = || Accounts::for_logins(logins, self.own_key);
        self.written = None;
        let result = match (&self.server, &self.file) {
            (Some(server), _) => server.set_accounts(accounts()).await,
            (None, Some(file)) => file.set_accounts(accounts()).await.map(|at| self.written = at),
            (None, None) => Ok(()),
        };
        let result = result.inspect_err(|error| tracing::error!("{error}; it is tried again"));
        result.map_or_else(|error| Input::LoginsFailed(Text::new(error)), |()| Input::LoginsApplied)
    }
}
