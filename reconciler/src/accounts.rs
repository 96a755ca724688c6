//! Gives the bus its accounts: those of the local server, or a file that the user's servers read.

use std::{sync::Arc, time::SystemTime};

use nixfleet_bus::{
    Accounts,
    server::{AccountsFile, LocalServer},
};
use nixfleet_proto::{SshKey, access::Logins};

use crate::Config;

pub(crate) struct AccountsWriter {
    pub server: Option<Arc<LocalServer>>,
    file: Option<AccountsFile>,
    own_key: SshKey,
    /// When this reconciler last wrote the file.
    written: Option<SystemTime>,
}

impl AccountsWriter {
    pub fn new(config: &Config, server: Option<Arc<LocalServer>>) -> Self {
        let (file, own_key) = (config.accounts_file.clone(), config.login.identity().public());
        Self { server, file, own_key, written: None }
    }

    /// `bus config` also writes the file, and knows nothing of enrolments or of revoked keys.
    pub fn is_overwritten(&self) -> bool {
        self.file.as_ref().is_some_and(|file| file.modified() != self.written)
    }

    /// Says whether the bus has them now.
    pub async fn apply(&mut self, logins: &Logins) -> bool {
        let accounts = || Accounts::for_logins(logins, self.own_key);
        let result = match (&self.server, &self.file) {
            (Some(server), _) => server.set_accounts(accounts()).await,
            (None, Some(file)) => file.set_accounts(accounts()).await.map(|at| self.written = at),
            (None, None) => Ok(()),
        };
        result.inspect_err(|error| tracing::error!("{error}; the next tick tries again")).is_ok()
    }
}
