//! `up` and `reconciler`: the commands that run until they are told to stop.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{ErrorKind, Write},
    net::SocketAddr,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, bail};
use nixfleet_bus::{
    Accounts,
    server::{AccountsFile, LocalServer, ServerOptions},
};
use nixfleet_console::commit_status::{self, Forge};
use nixfleet_proto::{FleetName, Identity};
use nixfleet_reconciler::{Config, Reconciler};
use tokio::{
    signal::unix::{SignalKind, signal},
    task::JoinSet,
};

use super::{
    monitoring::Monitoring,
    settings::{Settings, address},
    tls,
};
use crate::connection::Options;

/// Run a bus and a reconciler on this machine
#[derive(clap::Args)]
#[command(after_help = "Examples:
  nixfleet up --dir /var/lib/nixfleet --trust trust.json --source ./release
  nixfleet up --dir state --trust trust.json --source https://example.com/ops/fleet.git#releases
  nixfleet up --dir state --trust trust.json --bootstrap ./release --listen 10.0.0.1:4222")]
pub struct UpArgs {
    /// Where to keep the fleet's log, and the reconciler's key
    #[arg(long, value_name = "DIR")]
    dir: PathBuf,
    /// The pinned release keys; read again for each release [env: NIXFLEET_TRUST]
    #[arg(long, value_name = "FILE")]
    trust: Option<PathBuf>,
    /// The fleet's name, as in its file [env: NIXFLEET_FLEET] [default: default]
    #[arg(long, value_name = "NAME")]
    fleet: Option<FleetName>,
    /// Where the bus listens; port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:4222", value_parser = address)]
    listen: SocketAddr,
    /// The nats-server to run, 2.12 or newer
    #[arg(
        long,
        value_name = "PROGRAM",
        env = "NIXFLEET_NATS_SERVER",
        default_value = "nats-server"
    )]
    nats_server: PathBuf,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    tls: tls::Args,
}

/// Run a reconciler on a bus that you run
#[derive(clap::Args)]
#[command(after_help = "Examples:
  nixfleet reconciler --server nats://bus:4222 --identity reconciler.key --trust trust.json \\
    --source ./release

`nixfleet bus config` writes the accounts that the bus needs.")]
pub struct ReconcilerArgs {
    /// Where to keep caches [default: a temporary folder]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// How many servers of a cluster keep each stream that this start creates [default: 3]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=5))]
    replicas: Option<u8>,
    /// Keep this file from `nixfleet bus config` current, as hosts and operators come and go
    #[arg(long, value_name = "FILE")]
    accounts_file: Option<PathBuf>,
    /// A line of shell that has the bus read that file again; it is run twice for each change
    #[arg(long, value_name = "COMMAND", requires = "accounts_file")]
    reload_cmd: Option<String>,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    connection: Options,
}

pub async fn up(args: UpArgs) -> anyhow::Result<()> {
    let UpArgs { dir, trust, fleet, listen, nats_server, settings, tls } = args;
    let mut stop = Box::pin(stop_signal()?);
    let options = Options { trust, fleet, ..Options::default() }.resolve()?;
    let (trust, fleet) = (options.trust()?.to_owned(), options.fleet());
    let prepared = Prepared::new(&settings, &trust, &dir).await?;
    let identity = reconciler_key(&dir.join("reconciler.key"))?;

    let tls = tls.certificate(listen, &dir)?;
    let server = ServerOptions { program: nats_server, dir: dir.join("bus"), listen, tls };
    let server = tokio::select! {
        server = LocalServer::start(server, Accounts::new(fleet.clone(), identity.public())) => Arc::new(server?),
        () = &mut stop => return Ok(()),
    };
    let config = settings.config(server.login(fleet, identity)?, trust, dir, None);
    let result = tokio::select! {
        result = prepared.run(config, Some(server.clone())) => result,
        () = &mut stop => Ok(()),
    };
    Arc::into_inner(server).expect("the reconciler is gone").stop().await;
    result
}

pub async fn reconciler(args: ReconcilerArgs) -> anyhow::Result<()> {
    let stop = stop_signal()?;
    let options = args.connection.resolve()?;
    let (trust, login) = (options.trust()?.to_owned(), options.login()?);
    let temporary;
    let dir = match args.dir {
        Some(dir) => dir,
        None => {
            temporary = tempfile::TempDir::with_prefix("nixfleet-")?;
            temporary.path().to_owned()
        }
    };
    let prepared = Prepared::new(&args.settings, &trust, &dir).await?;
    if let Some(path) = &args.accounts_file {
        let advice = "write it first with `nixfleet bus config --out`";
        File::open(path).with_context(|| format!("cannot use {}; {advice}", path.display()))?;
    }
    let mut config = args.settings.config(login, trust, dir, args.replicas);
    config.accounts_file =
        args.accounts_file.map(|path| AccountsFile { path, reload: args.reload_cmd });
    tokio::select! {
        result = prepared.run(config, None) => result,
        () = stop => Ok(()),
    }
}

/// All that can be found wrong before anything runs.
struct Prepared {
    monitoring: Monitoring,
    forge: Option<Forge>,
    _lock: File,
}

impl Prepared {
    async fn new(settings: &Settings, trust: &Path, dir: &Path) -> anyhow::Result<Self> {
        settings.start_logging();
        Reconciler::check(trust)?;
        let (webhook_secret, forge) = (settings.webhook_secret()?, settings.forge()?);
        let _lock = lock(dir).await.with_context(|| format!("cannot use {}", dir.display()))?;
        let monitoring = settings.monitoring.open(webhook_secret).await?;
        Ok(Self { monitoring, forge, _lock })
    }

    async fn run(self, config: Config, server: Option<Arc<LocalServer>>) -> anyhow::Result<()> {
        let Self { mut monitoring, forge, _lock } = self;
        let (fleet, url) = (config.login.fleet().clone(), server.as_ref().map(|s| s.url()));
        let reconciler = Reconciler::start(config, server).await?;
        let mut tasks = JoinSet::new();
        match url {
            Some(url) => outln!("bus: {url}"),
            None => outln!("fleet: {fleet}"),
        }
        monitoring.start(&reconciler.handle(), &fleet);
        if let Some(forge) = forge {
            tasks.spawn(commit_status::follow(reconciler.handle(), fleet, forge));
        }
        let Err(error) = reconciler.run().await;
        Err(error.into())
    }
}

/// Listens from the call, not from the first poll.
fn stop_signal() -> anyhow::Result<impl Future<Output = ()>> {
    let (mut term, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = term.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Waits a little, as a process that was just killed may not have let go yet.
pub async fn lock(dir: &Path) -> anyhow::Result<File> {
    DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
    let file = File::create(dir.join("lock"))?;
    for _ in 0..20 {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::Error(error)) => return Err(error.into()),
            Err(TryLockError::WouldBlock) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
    bail!("another nixfleet is using it; stop that one, or give another --dir")
}

/// Made on first use.
pub fn reconciler_key(path: &Path) -> anyhow::Result<Identity> {
    let read_or_make = || match fs::read_to_string(path) {
        Ok(text) => anyhow::Ok(Identity::from_openssh(&text)?),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let mut seed = [0; 32];
            getrandom::fill(&mut seed)?;
            let identity = Identity::from_seed(&seed);
            // Only its owner can read a temporary file.
            let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
            file.write_all(identity.to_openssh().as_bytes())?;
            file.as_file().sync_all()?;
            file.persist(path)?;
            Ok(identity)
        }
        Err(error) => Err(error.into()),
    };
    read_or_make()
        .with_context(|| format!("cannot use {} (delete it for a new one)", path.display()))
}
