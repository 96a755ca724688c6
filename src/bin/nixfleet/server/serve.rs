//! `up` and `reconciler`: the commands that run until they are told to stop.

use std::{
    fs::File,
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, anyhow};
use nixfleet_bus::{
    Accounts,
    server::{AccountsFile, LocalServer, ServerError, ServerOptions},
};
use nixfleet_console::commit_status::{self, Forge};
use nixfleet_proto::FleetName;
use nixfleet_reconciler::{Config, Reconciler};
use tokio::{
    signal::unix::{SignalKind, signal},
    task::JoinSet,
};

use super::{NatsServer, folder, monitoring::Monitoring, settings::Settings, tls};
use crate::{connection::Options, logging, values::address};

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
    #[command(flatten)]
    nats_server: NatsServer,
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
    /// How many servers keep each stream that this start creates [default: 3 in a cluster, or else 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..=5))]
    replicas: Option<u8>,
    /// Keep this file from `nixfleet bus config` current, as hosts and operators come and go
    #[arg(long, value_name = "FILE")]
    accounts_file: Option<PathBuf>,
    /// A line of shell that has the bus read that file again; it is run twice for each change
    #[arg(long, value_name = "CMD", requires = "accounts_file")]
    reload_cmd: Option<String>,
    #[command(flatten)]
    settings: Settings,
    #[command(flatten)]
    connection: Options,
}

pub async fn up(args: UpArgs) -> anyhow::Result<()> {
    let UpArgs { dir, trust, fleet, listen, nats_server, settings, tls } = args;
    logging::start(settings.log_format);
    let mut stop = Box::pin(stop_signal()?);
    let options = Options { trust, fleet, ..Options::default() }.resolve()?;
    let (trust, fleet) = (options.trust()?.to_owned(), options.fleet());
    let prepared = Prepared::new(&settings, &trust, &dir).await?;
    let identity = folder::reconciler_key(&dir)?;

    let tls = tls.certificate(listen, &dir)?;
    let server = ServerOptions { program: nats_server.program, dir: dir.join("bus"), listen, tls };
    let server = LocalServer::start(server, Accounts::new(fleet.clone(), identity.public()));
    let server = tokio::select! {
        server = server => Arc::new(server.map_err(|error| not_started(error, listen))?),
        () = &mut stop => return Ok(()),
    };
    let config = settings.config(server.login(fleet, identity)?, trust, dir, None);
    let result = prepared.run(config, Some(server.clone()), stop).await;
    server.stop().await;
    result
}

pub async fn reconciler(args: ReconcilerArgs) -> anyhow::Result<()> {
    logging::start(args.settings.log_format);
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
    prepared.run(config, None, Box::pin(stop)).await
}

fn not_started(error: ServerError, listen: SocketAddr) -> anyhow::Error {
    match error {
        ServerError::Start(said) if said.as_str().contains("address already in use") => {
            anyhow!("{listen} is in use; stop what listens there, or give another --listen")
        }
        other => other.into(),
    }
}

/// What is opened and checked first, so that mistakes show before anything runs.
struct Prepared {
    monitoring: Monitoring,
    forge: Option<Forge>,
    _lock: File,
}

impl Prepared {
    async fn new(settings: &Settings, trust: &Path, dir: &Path) -> anyhow::Result<Self> {
        Reconciler::check(trust)?;
        let (webhook_secret, forge) = (settings.webhook_secret()?, settings.forge()?);
        let _lock = folder::lock(dir).await?;
        let monitoring = settings.monitoring.open(webhook_secret).await?;
        Ok(Self { monitoring, forge, _lock })
    }

    async fn run(
        self,
        config: Config,
        server: Option<Arc<LocalServer>>,
        mut stop: impl Future<Output = ()> + Unpin,
    ) -> anyhow::Result<()> {
        let Self { mut monitoring, forge, _lock } = self;
        let (fleet, url) = (config.login.fleet().clone(), server.as_ref().map(|s| s.url()));
        let reconciler = tokio::select! {
            reconciler = Reconciler::start(config, server) => reconciler?,
            () = &mut stop => return Ok(()),
        };
        let mut tasks = JoinSet::new();
        match url {
            Some(url) => outln!("bus: {url}"),
            None => outln!("fleet: {fleet}"),
        }
        monitoring.start(&reconciler.handle(), &fleet);
        if let Some(forge) = forge {
            tasks.spawn(commit_status::follow(
                reconciler.handle(),
                fleet,
                forge,
                monitoring.dashboard.clone(),
            ));
        }
        Ok(reconciler.run(stop).await?)
    }
}

/// Waits for SIGTERM or SIGINT. The handlers are installed by the call, not by the first poll.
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
