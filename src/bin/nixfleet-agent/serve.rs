//! The agent itself: its flags, and its life until a signal.

use std::{
    fs,
    num::NonZeroUsize,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf, absolute},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, ensure};
use clap::{CommandFactory, ValueEnum, builder::NonEmptyStringValueParser, error::ErrorKind};
use nixfleet_agent::{
    BootSettings, Host, Kind, Options, Settings, StateLock, Store, Supervisor, TrustSource,
};
use nixfleet_bus::{DEFAULT_SERVER, Login, TokenSource};
use nixfleet_proto::{
    FleetName, HostName, Identity, Text,
    access::Token,
    runs::{LabelKey, LabelValue, Profile},
};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::mpsc,
};
use tracing::info;

#[derive(clap::Args)]
pub struct Args {
    /// This host's name in the fleet file
    #[arg(long, required = true, value_name = "HOST", env = "NIXFLEET_HOST")]
    host: Option<HostName>,
    /// The host's private SSH ed25519 key
    #[arg(long, required = true, value_name = "FILE", env = "NIXFLEET_IDENTITY")]
    identity: Option<PathBuf>,
    /// The trust.json with the release keys. A change takes effect with no restart
    #[arg(long, required = true, value_name = "FILE", env = "NIXFLEET_TRUST")]
    trust: Option<PathBuf>,
    /// The bus; commas separate a cluster's servers
    #[arg(long, value_name = "URL", env = "NIXFLEET_SERVER", default_value = DEFAULT_SERVER)]
    server: String,
    /// Insist on TLS, under the authorities in this PEM file [default: the machine's, for tls://]
    #[arg(long, value_name = "FILE", env = "NIXFLEET_CA")]
    ca: Option<PathBuf>,
    /// A file with a token from `nixfleet host token`; read only while the bus does not know the key
    #[arg(long, value_name = "FILE", env = "NIXFLEET_ENROLL_TOKEN_FILE")]
    enroll_token: Option<PathBuf>,
    /// The fleet's name
    #[arg(long, value_name = "NAME", env = "NIXFLEET_FLEET", default_value = "default")]
    fleet: FleetName,
    /// How often to send a sign of life, and to look at the host
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = heartbeat)]
    heartbeat: Duration,
    /// What kind of host this is [default: command with --activator, darwin on macOS, else nixos]
    #[arg(long, value_name = "KIND")]
    backend: Option<Backend>,
    /// The program of the `command` backend
    #[arg(long, value_name = "PROGRAM", required_if_eq("backend", "command"))]
    activator: Option<PathBuf>,
    /// The bootloader of a NixOS host [default: the one that the host shows signs of]
    #[arg(long, value_name = "KIND")]
    bootloader: Option<Bootloader>,
    /// Never ask the bootloader to boot an entry once, and give this reason in the warning
    #[arg(long, value_name = "REASON", value_parser = NonEmptyStringValueParser::new())]
    no_boot_once: Option<String>,
    /// Delete older generations of a NixOS system, so that /boot does not fill [default: keep all]
    #[arg(long, value_name = "N")]
    keep_generations: Option<NonZeroUsize>,
    /// Manage the system under this folder, with its own Nix store, and not this machine's
    #[arg(long, value_name = "DIR")]
    root: Option<PathBuf>,
    /// Something for the targets of runs and jobs to match, such as pool=build. Give it for each
    #[arg(long, value_name = "KEY=VALUE", value_parser = label)]
    label: Vec<(LabelKey, LabelValue)>,
    /// How many jobs to run at once; 0 takes none. Runs do not count
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u32).range(..=i64::from(Profile::MAX_JOBS)))]
    max_jobs: u32,
}

#[derive(Clone, Copy, ValueEnum)]
enum Backend {
    Nixos,
    Darwin,
    SystemManager,
    Command,
}

#[derive(Clone, Copy, ValueEnum)]
enum Bootloader {
    SystemdBoot,
    Grub,
    Other,
}

pub async fn run(args: Args, state_dir: PathBuf) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let (stop, stops) = mpsc::channel(2);
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            let _ = stop.send(()).await;
        }
    });
    serve(args, state_dir, stops).await?;
    info!("stopping; a switch that is running goes on");
    Ok(())
}

async fn serve(
    args: Args,
    state_dir: PathBuf,
    mut stops: mpsc::Receiver<()>,
) -> anyhow::Result<()> {
    let profile = profile(args.label, args.max_jobs);
    let (Some(host), Some(identity), Some(trust)) = (args.host, args.identity, args.trust) else {
        unreachable!("clap requires these");
    };
    let kind = kind(args.backend, args.activator)?;
    let login = Login::new(&args.server, args.fleet.clone(), read_identity(&identity)?)?;
    let login = login.with_ca(args.ca.as_deref())?.with_token(args.enroll_token.map(token_source));
    let trust = TrustSource::file(&trust)?;
    let root = args.root.map(|root| {
        fs::canonicalize(&root).with_context(|| format!("cannot use --root {}", root.display()))
    });
    let variables = std::env::vars_os();
    let settings = Settings {
        fleet: args.fleet,
        host: host.clone(),
        state_dir: state_dir.clone(),
        kind,
        root: root.transpose()?,
        environment: variables
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()))
            .collect(),
        boot: BootSettings {
            loader: args.bootloader.map(|loader| match loader {
                Bootloader::SystemdBoot => nixfleet_agent::Bootloader::SystemdBoot,
                Bootloader::Grub => nixfleet_agent::Bootloader::Grub,
                Bootloader::Other => nixfleet_agent::Bootloader::Other,
            }),
            once_is_unsafe: args.no_boot_once.map(Text::from),
            keep_generations: args.keep_generations,
        },
    };
    let start = async {
        let backend = Host::new(settings).await?;
        let supervisor = Supervisor::announce_ready();
        backend.await_forgotten_change(supervisor).await;
        anyhow::Ok((backend, supervisor, StateLock::for_agent(&state_dir, supervisor).await?))
    };
    let (backend, supervisor, _lock) = tokio::select! {
        started = start => started?,
        _ = stops.recv() => return Ok(()),
    };
    let store = Store::open(&state_dir)?;
    info!(%host, version = %env!("CARGO_PKG_VERSION"), "started");
    let options = Options { login, host, trust, heartbeat: args.heartbeat, supervisor };
    Ok(nixfleet_agent::run_until(options, profile, store, backend, stops).await?)
}

fn profile(given: Vec<(LabelKey, LabelValue)>, max_jobs: u32) -> Profile {
    let refuse = |message| crate::Cli::command().error(ErrorKind::ValueValidation, message).exit();
    let mut profile = Profile { max_jobs, ..Profile::default() };
    for (key, value) in given {
        if profile.labels.insert(key.clone(), value.clone()).is_some_and(|other| other != value) {
            refuse(format!("`--label {key}` is given two values; keep one"));
        }
    }
    if profile.labels.len() > Profile::MAX_LABELS {
        refuse(format!("give at most {} labels", Profile::MAX_LABELS));
    }
    profile
}

fn label(text: &str) -> anyhow::Result<(LabelKey, LabelValue)> {
    let (key, value) = text.split_once('=').context("write it as KEY=VALUE, such as pool=build")?;
    Ok((key.parse()?, value.parse()?))
}

fn kind(backend: Option<Backend>, activator: Option<PathBuf>) -> anyhow::Result<Kind> {
    Ok(match (backend, activator) {
        (None | Some(Backend::Command), Some(program)) => Kind::Command(find_program(&program)?),
        (Some(Backend::Nixos), None) => Kind::Nixos,
        (Some(Backend::SystemManager), None) => Kind::SystemManager,
        (Some(Backend::Darwin), None) => Kind::Darwin,
        (None, None) if cfg!(target_os = "macos") => Kind::Darwin,
        (None, None) => Kind::Nixos,
        (Some(_), _) => {
            let message = "`--activator` and `--backend command` go together";
            crate::Cli::command().error(ErrorKind::ArgumentConflict, message).exit()
        }
    })
}

/// Finds the activator as an absolute path, since it runs in another folder. Symlinks are kept.
fn find_program(program: &Path) -> anyhow::Result<PathBuf> {
    let runs = |path: &PathBuf| {
        fs::metadata(path)
            .is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    let path = std::env::var_os("PATH").filter(|_| program.components().count() == 1);
    let in_path = path.iter().flat_map(std::env::split_paths).map(|dir| dir.join(program));
    let found = in_path.chain([program.to_owned()]).find(runs).with_context(|| {
        format!("the activator {} is missing, or is not executable", program.display())
    })?;
    Ok(absolute(found)?)
}

fn read_identity(path: &Path) -> anyhow::Result<Identity> {
    let read = || {
        let text = nixfleet_files::read_key(path)?;
        ensure!(!text.starts_with("ssh-"), "this is a public key; give the private one");
        Ok(Identity::from_openssh(&text)?)
    };
    read().with_context(|| format!("cannot read the host key {}", path.display()))
}

fn token_source(path: PathBuf) -> TokenSource {
    let read = |path: &Path| anyhow::Ok(nixfleet_files::read_text(path)?.parse::<Token>()?);
    TokenSource(Arc::new(move || {
        read(&path).map_err(|error| match path.to_string_lossy().parse::<Token>() {
            Ok(_) => "`--enroll-token` takes the path of a file that holds the token".into(),
            Err(_) => Text::new(format_args!("cannot use {}: {error}", path.display())),
        })
    }))
}

fn heartbeat(text: &str) -> Result<Duration, String> {
    let span = text.parse().map(jiff::SignedDuration::from_secs).or_else(|_| text.parse());
    let span = span.ok().and_then(|span| span.try_into().ok());
    let sane = Duration::from_millis(100)..=Duration::from_secs(3600);
    span.filter(|span| sane.contains(span))
        .ok_or_else(|| "give a time from 100ms to 1h, such as `30s`".to_owned())
}
