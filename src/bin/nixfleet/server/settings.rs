//! The flags that `up` and `reconciler` share.

use std::{path::PathBuf, time::Duration};

use nixfleet_bus::Login;
use nixfleet_console::{
    SecretFile,
    commit_status::{Forge, ForgeKind},
};
use nixfleet_reconciler::{Config, Retention, Source};

use crate::{
    logging,
    values::{long, positive, size, span},
};

#[derive(clap::Args)]
pub struct Settings {
    /// Where to fetch releases: a folder, or a git repository as URL#BRANCH
    #[arg(long, value_name = "DIR|URL#BRANCH", env = "NIXFLEET_SOURCE")]
    source: Option<Source>,
    /// The first release, where later ones come by `nixfleet publish`; unused once there is one
    #[arg(long, value_name = "RELEASE")]
    bootstrap: Option<PathBuf>,
    /// How to write the log on stderr; NIXFLEET_LOG sets its level
    #[arg(long, value_name = "FORMAT", value_enum, default_value_t)]
    pub log_format: logging::Format,

    /// The longest time between two ticks
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = positive, help_heading = "Timing")]
    tick: Duration,
    /// Events that come this soon after one that caused a tick share the next
    #[arg(long, value_name = "TIME", default_value = "500ms", value_parser = span, help_heading = "Timing")]
    debounce: Duration,
    /// A host is offline after this long without a heartbeat
    #[arg(long, value_name = "TIME", default_value = "90s", value_parser = positive, help_heading = "Timing")]
    offline_after: Duration,
    /// The time between two reads of the source
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = positive, help_heading = "Timing")]
    poll: Duration,
    /// How long one read of the source may take
    #[arg(long, value_name = "TIME", default_value = "2m", value_parser = positive, help_heading = "Timing")]
    source_timeout: Duration,

    /// How long the log, and so events and audits, reach back
    #[arg(long, value_name = "TIME", default_value = "90d", value_parser = long, help_heading = "Retention")]
    keep_log: Duration,
    /// The oldest entries go sooner once the log and its releases are larger than this
    #[arg(long, value_name = "SIZE", default_value = "2G", value_parser = size, help_heading = "Retention")]
    keep_log_size: u64,

    /// Take push webhooks at /v1/webhook that carry the secret in this file
    #[arg(long, value_name = "FILE", requires_all = ["http", "source"], help_heading = "Git host")]
    webhook_secret_file: Option<PathBuf>,
    /// Show rollouts as commit statuses on github, gitlab, gitea or forgejo
    #[arg(long, value_name = "KIND", requires_all = ["forge_repo", "forge_token_file"], help_heading = "Git host")]
    forge: Option<ForgeKind>,
    /// The web address of the repository that holds the fleet file
    #[arg(long, value_name = "URL", requires = "forge", help_heading = "Git host")]
    forge_repo: Option<String>,
    /// A file with a token that may write commit statuses
    #[arg(long, value_name = "FILE", requires = "forge", help_heading = "Git host")]
    forge_token_file: Option<PathBuf>,
    /// The root of the host's API, if it is not in the usual place
    #[arg(long, value_name = "URL", requires = "forge", help_heading = "Git host")]
    forge_api: Option<String>,

    #[command(flatten)]
    pub monitoring: super::monitoring::Args,
}

impl Settings {
    pub fn config(
        &self,
        login: Login,
        trust: PathBuf,
        dir: PathBuf,
        replicas: Option<u8>,
    ) -> Config {
        Config {
            login,
            replicas: replicas.map(Into::into),
            retention: Retention { age: self.keep_log, bytes: self.keep_log_size },
            trust,
            dir,
            accounts_file: None,
            source: self.source.clone(),
            bootstrap: self.bootstrap.clone(),
            tick: self.tick,
            debounce: self.debounce,
            offline_after: self.offline_after,
            poll: self.poll,
            source_timeout: self.source_timeout,
        }
    }

    pub fn webhook_secret(&self) -> anyhow::Result<Option<SecretFile>> {
        Ok(self.webhook_secret_file.clone().map(SecretFile::open).transpose()?)
    }

    pub fn forge(&self) -> anyhow::Result<Option<Forge>> {
        let (Some(kind), Some(repository), Some(token)) =
            (self.forge, &self.forge_repo, &self.forge_token_file)
        else {
            return Ok(None);
        };
        let token = SecretFile::open(token.clone())?;
        Ok(Some(Forge::new(kind, repository, self.forge_api.as_deref(), token)?))
    }
}
