//! A nats-server of nixfleet's own: started, kept running, and reloaded when the accounts change.

mod accounts_file;
mod process;
mod symptoms;

use std::{
    fs,
    io::{self, Write},
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use nixfleet_files::write_atomically;
use nixfleet_proto::{FleetName, Identity, Text};
use serde_json::json;
use tempfile::TempDir;
use tokio::{
    sync::{mpsc, oneshot},
    task::spawn_blocking,
    time::{Interval, MissedTickBehavior, interval, sleep},
};

pub use self::{accounts_file::AccountsFile, process::program_version, symptoms::StorageFault};
use self::{process::Process, symptoms::Symptoms};
use crate::{Accounts, BusError, Login, backoff};

/// So much must be free before a server whose disk was full is started again.
const ROOM_BYTES: usize = 8 << 20;

/// Of its open files, the server keeps this many from clients, so that it can always store.
const RESERVED_FILES: u64 = 128;

/// How many files a server that this process starts may have open. It raises its own soft limit.
pub fn file_limit() -> Option<u64> {
    rustix::process::getrlimit(rustix::process::Resource::Nofile).maximum
}

/// How many connections a local server takes under this limit on open files.
pub fn max_connections(files: u64) -> u64 {
    (files - RESERVED_FILES.min(files / 2)).min(i32::MAX as u64)
}

/// Why the local server does not run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ServerError {
    #[error(
        "cannot run {program}: {cause}; install nats-server 2.12 or newer, or give its path with \
         `--nats-server`"
    )]
    Missing { program: PathBuf, cause: Text },
    #[error(transparent)]
    Version(BusError),
    #[error("cannot use {path}: {cause}")]
    File { path: PathBuf, cause: io::Error },
    #[error("an earlier nats-server still uses {0}, and does not stop; end it, and try again")]
    Leftover(PathBuf),
    #[error("nats-server did not start: {0}")]
    Start(Text),
    #[error("nats-server did not take the new accounts: {0}")]
    Reload(Text),
    #[error("{0} holds the accounts of another fleet; give each fleet a file of its own")]
    OtherFleet(PathBuf),
    #[error("the reconciler's key is a login of the fleet in {0}; give each fleet its own keys")]
    SharedKey(PathBuf),
}

fn file_error(path: &Path) -> impl FnOnce(io::Error) -> ServerError {
    move |cause| ServerError::File { path: path.to_owned(), cause }
}

#[derive(Debug, Clone)]
pub struct ServerOptions {
    pub program: PathBuf,
    /// Holds the server's configuration and all that it stores. One process may use it at a time.
    pub dir: PathBuf,
    /// Port 0 picks a free one, which is kept for as long as this runs.
    pub listen: SocketAddr,
    /// `None` for plain text.
    pub tls: Option<Certificate>,
}

/// The absolute paths of two PEM files.
#[derive(Debug, Clone)]
pub struct Certificate {
    pub chain: PathBuf,
    pub key: PathBuf,
}

/// `None` asks the server to stop.
type Reload = Option<(Accounts, oneshot::Sender<Result<(), ServerError>>)>;

/// A running server. It ends with this value, and with this process however that ends.
#[derive(Debug)]
pub struct LocalServer {
    address: SocketAddr,
    tls: Option<Certificate>,
    reloads: mpsc::Sender<Reload>,
    symptoms: Arc<Symptoms>,
}

impl LocalServer {
    /// Returns once the server takes logins.
    pub async fn start(options: ServerOptions, accounts: Accounts) -> Result<Self, ServerError> {
        program_version(&options.program).await?;
        fs::create_dir_all(&options.dir).map_err(file_error(&options.dir))?;
        let dir = fs::canonicalize(&options.dir).map_err(file_error(&options.dir))?;
        let (options, symptoms) = (ServerOptions { dir, ..options }, Arc::<Symptoms>::default());
        let mut supervisor = Supervisor {
            options,
            accounts,
            symptoms: symptoms.clone(),
            spare_dir: None,
            reload_failed: false,
        };
        let process = supervisor.launch().await?;
        let (address, tls) = (supervisor.options.listen, supervisor.options.tls.clone());
        let (reloads, requests) = mpsc::channel(1);
        tokio::spawn(supervisor.run(process, requests));
        Ok(Self { address, tls, reloads, symptoms })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Why it stores nothing. It is restarted once its folder takes writes again.
    pub fn storage_fault(&self) -> Option<StorageFault> {
        self.symptoms.storage()
    }

    /// Why it turns connections away, while it does.
    pub fn connection_limit(&self) -> Option<Text> {
        let files = file_limit().filter(|_| self.symptoms.refuses_connections())?;
        Some(format!(
        "its limit of {files} open files allows {} connections, and each host needs two; raise \
         `LimitNOFILE` or `ulimit -n`, and restart `up`", max_connections(files)
    ).into())
    }

    /// The address at which this machine reaches the server.
    pub fn url(&self) -> String {
        let mut address = self.address;
        match &mut address {
            SocketAddr::V4(v4) if v4.ip().is_unspecified() => v4.set_ip([127, 0, 0, 1].into()),
            SocketAddr::V6(v6) if v6.ip().is_unspecified() => v6.set_ip(1.into()),
            _ => {}
        }
        format!("{}://{address}", if self.tls.is_some() { "tls" } else { "nats" })
    }

    /// A login from this machine, which the server's certificate need not name.
    pub fn login(&self, fleet: FleetName, identity: Identity) -> Result<Login, BusError> {
        let login = Login::new(&self.url(), fleet, identity)?;
        match &self.tls {
            Some(certificate) => login.pinned_to(&certificate.chain),
            None => Ok(login),
        }
    }

    /// Returns once these accounts are in force. Only logins that they lack are dropped.
    pub async fn set_accounts(&self, accounts: Accounts) -> Result<(), ServerError> {
        let (done, result) = oneshot::channel();
        let _ = self.reloads.send(Some((accounts, done))).await;
        result.await.unwrap_or_else(|_| Err(ServerError::Reload("it is not running".into())))
    }

    /// Returns once the server has gone.
    pub async fn stop(&self) {
        let _ = self.reloads.send(None).await;
        self.reloads.closed().await;
    }
}

struct Supervisor {
    options: ServerOptions,
    accounts: Accounts,
    symptoms: Arc<Symptoms>,
    /// It holds the configuration if the server was started on a full disk, so that operators can
    /// still log in and be told so.
    spare_dir: Option<TempDir>,
    /// A reload that fails may have done its work, so the server may not have `accounts`.
    reload_failed: bool,
}

/// A write is tried, as the free space of a disk says nothing of a quota.
async fn until_writes_work_again(dir: &Path, symptoms: &Symptoms, checks: &mut Interval) {
    loop {
        checks.tick().await;
        if symptoms.storage().is_some() {
            let path = dir.join("jetstream/room");
            let write = move || {
                let mut file = fs::File::create(&path)?;
                fs::remove_file(path)?;
                // Zeros would take no room on a disk that compresses.
                let mut bytes = vec![0; ROOM_BYTES];
                fastrand::fill(&mut bytes);
                file.write_all(&bytes).and_then(|()| file.sync_all())
            };
            if matches!(spawn_blocking(write).await, Ok(Ok(()))) {
                return;
            }
        }
    }
}

impl Supervisor {
    async fn run(mut self, mut process: Process, mut requests: mpsc::Receiver<Reload>) {
        let mut checks = interval(Duration::from_secs(2));
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let dir = &self.options.dir;
            tokio::select! {
                request = requests.recv() => {
                    let Some((accounts, done)) = request.flatten() else {
                        return process.stop().await;
                    };
                    let _ = done.send(self.reload(&mut process, accounts).await);
                    continue;
                }
                () = until_writes_work_again(dir, &self.symptoms, &mut checks) => {
                    tracing::warn!("the disk takes writes again, so nats-server is restarted");
                    // A fault that only the server meets must not restart it all the time.
                    checks.reset_after(Duration::from_secs(10));
                }
                last_words = process.ended() => {
                    tracing::warn!("nats-server stopped, and is started again: {last_words}");
                }
            }
            process.stop().await;
            match self.relaunch(&mut requests).await {
                Some(next) => process = next,
                None => return,
            }
        }
    }

    /// Tries until the server runs, or is no longer wanted.
    async fn relaunch(&mut self, requests: &mut mpsc::Receiver<Reload>) -> Option<Process> {
        for attempt in 0.. {
            tokio::select! {
                // It starts with the newest accounts, so that a revoked key does not get back in.
                request = requests.recv() => self.accounts = request??.0,
                () = sleep(backoff(attempt)) => {}
            }
            match self.launch().await {
                Ok(process) => return Some(process),
                Err(error) => tracing::error!("{error}"),
            }
        }
        None
    }

    async fn launch(&mut self) -> Result<Process, ServerError> {
        let lock = process::take_over(&self.options.dir).await?;
        let free = rustix::fs::statvfs(&self.options.dir)
            .map(|it| it.f_bavail.saturating_mul(it.f_frsize));
        let spare = || TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).ok();
        self.spare_dir = free.is_ok_and(|bytes| bytes < ROOM_BYTES as u64).then(spare).flatten();
        let config = self.write_config(&self.accounts).or_else(|error| {
            self.spare_dir = Some(spare().ok_or(error)?);
            self.write_config(&self.accounts)
        })?;
        let (process, port) =
            Process::start(&self.options.program, &config, lock, self.symptoms.clone()).await?;
        self.options.listen.set_port(port);
        Ok(process)
    }

    async fn reload(&mut self, process: &mut Process, new: Accounts) -> Result<(), ServerError> {
        if new != self.accounts || self.reload_failed {
            let was_unsure = std::mem::replace(&mut self.reload_failed, true);
            self.write_config(&new)?;
            process.reload().await?;
            // A reload that creates an account leaves its service imports dead until the next.
            if was_unsure || new.adds_to(&self.accounts) {
                process.reload().await?;
            }
            (self.accounts, self.reload_failed) = (new, false);
        }
        Ok(())
    }

    fn write_config(&self, accounts: &Accounts) -> Result<PathBuf, ServerError> {
        let ServerOptions { dir, listen, tls, .. } = &self.options;
        let tls = tls.as_ref().map_or(String::new(), |Certificate { chain, key }| {
            let (chain, key) = (json!(chain.to_string_lossy()), json!(key.to_string_lossy()));
            format!("tls {{ cert_file: {chain}, key_file: {key}, timeout: 10 }}\n")
        });
        let config = format!(
            "# Written by `nixfleet up`, which overwrites any change.\n\
             host: \"{host}\"\n\
             port: {port}\n\
             logtime: false\n\
             max_connections: {connections}\n\
             # A whole fleet may log in at once.\n\
             authorization {{ timeout: 10 }}\n\
             # By default a power cut loses up to two minutes of acknowledged writes.\n\
             # The default limit is fixed at a start, by the room that the disk had then.\n\
             # A longer queue takes minutes to store, once a host has flooded it.\n\
             jetstream {{ store_dir: {store}, sync_interval: always, max_file_store: 1000TB, \
             max_buffered_msgs: 10000 }}\n\
             {tls}\
             accounts {{\n{accounts}}}\n",
            host = listen.ip(),
            connections = max_connections(file_limit().unwrap_or(u64::MAX)),
            port = if listen.port() == 0 { -1 } else { i32::from(listen.port()) },
            store = json!(dir.to_string_lossy()),
            accounts = accounts.to_config(),
        );
        let path = self.spare_dir.as_ref().map_or(&**dir, TempDir::path).join("nats.conf");
        write_atomically(&path, config, 0o644).map_err(file_error(&path))?;
        Ok(path)
    }
}
